//! `[services.NAME]`, which adds to the rules in `config/services.toml`.

use std::collections::BTreeMap;
use std::fmt;

use coopcache_control::settings::values::parsed;
use coopcache_proto::registry::{PathPattern, Service, ServiceFile};
use http::Uri;
use serde::de::{DeserializeSeed, Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::values::{HostPattern, Written};

const SHIPPED: &str = include_str!("../../../config/services.toml");

/// The rules by name. The owner's come first.
#[derive(Debug)]
pub(crate) struct Services(Vec<(String, Service)>);

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct ServiceSection {
    enable: Option<bool>,
    hosts: Vec<HostPattern>,
    files: Vec<Written<PathPattern>>,
    except: Vec<Written<PathPattern>>,
    tokens: Vec<Parameter>,
    host_parameter: Option<Parameter>,
    client_verifies: Option<bool>,
}

struct Parameter(String);

impl<'de> Deserialize<'de> for Parameter {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        parsed(input, "the name of a query's parameter, or \"*\" for all", |text| {
            let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"?&=#*".contains(&byte);
            let is_name = !text.is_empty() && text.bytes().all(is_plain);
            (is_name || text == "*").then(|| Self(text.into()))
        })
    }
}

impl ServiceSection {
    fn added_to(self, mut service: Service) -> Service {
        service.hosts.extend(self.hosts.into_iter().map(String::from));
        service.files.extend(self.files.into_iter().map(|it| it.0));
        service.except.extend(self.except.into_iter().map(|it| it.0));
        service.tokens.extend(self.tokens.into_iter().map(|it| it.0));
        service.host_parameter = self.host_parameter.map(|it| it.0).or(service.host_parameter);
        service.client_verifies = self.client_verifies.unwrap_or(service.client_verifies);
        service
    }
}

impl Services {
    pub(crate) fn file_at(&self, url: &Uri) -> Option<(&Service, ServiceFile)> {
        self.0.iter().find_map(|(_, service)| Some((service, service.file_at(url)?)))
    }
}

impl Default for Services {
    fn default() -> Self {
        let sections: BTreeMap<String, ServiceSection> =
            toml::from_str(SHIPPED).expect("a test reads the shipped rules");
        Self(Vec::from_iter(
            sections.into_iter().map(|(name, it)| (name, it.added_to(Service::default()))),
        ))
    }
}

impl<'de> Deserialize<'de> for Services {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Services {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("sections such as [services.NAME]")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut sections: A) -> Result<Self, A::Error> {
        let mut owners = Vec::new();
        while let Some(name) = sections.next_key::<String>()? {
            let shipped = self.0.extract_if(.., |(other, _)| *other == name).next();
            let addition = Addition { name: &name, shipped: shipped.map(|(_, service)| service) };
            owners.extend(sections.next_value_seed(addition)?.map(|service| (name, service)));
        }
        owners.sort_by(|a, b| a.0.cmp(&b.0));
        owners.append(&mut self.0);
        Ok(Self(owners))
    }
}

/// Checks a section while it is being read, so that a mistake is told with its line.
struct Addition<'a> {
    name: &'a str,
    shipped: Option<Service>,
}

impl<'de> DeserializeSeed<'de> for Addition<'_> {
    type Value = Option<Service>;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Self::Value, D::Error> {
        let section = ServiceSection::deserialize(input)?;
        let is_enabled = section.enable.unwrap_or(true);
        let service = section.added_to(self.shipped.unwrap_or_default());
        let problem = if service.hosts.is_empty() || service.files.is_empty() {
            "is not the name of a shipped rule, so it needs `hosts` and `files`"
        } else if service.drops_tokens() && !service.client_verifies {
            "may drop tokens only if its client checks what it gets; if so, add `client_verifies = true`"
        } else {
            return Ok(is_enabled.then_some(service));
        };
        Err(D::Error::custom(format!("[services.{}] {problem}", self.name.escape_debug())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shipped_rules_pass_the_checks_that_an_owners_must() {
        let again: Services = toml::from_str(SHIPPED).unwrap();
        assert_eq!(again.0.len(), Services::default().0.len());
    }

    #[test]
    fn an_owner_adds_to_a_rule_or_turns_it_off() {
        let text = "steam.hosts = ['steam.isp.test']\nepic.enable = false";
        let services: Services = toml::from_str(text).unwrap();
        let name = |url: &str| services.file_at(&url.parse().unwrap()).map(|(_, file)| file.name);
        for host in ["steam.isp.test", "cache1-fra.steamcontent.com"] {
            let name = name(&format!("http://{host}/depot/1/chunk/2?token=3"));
            assert_eq!(name.unwrap(), "http://steamcontent.com/depot/1/chunk/2");
        }
        assert_eq!(name("http://download.epicgames.com/Builds/a/b.chunk"), None);
    }
}
