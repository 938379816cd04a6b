use super::*;

const SHA1: &str = "0123456789abcdef0123456789abcdef01234567";

fn service() -> Service {
    let patterns = |texts: &[&str]| texts.iter().map(|it| it.parse().unwrap()).collect();
    Service {
        hosts: vec!["cdn.test".into(), "spare.example".into()],
        files: patterns(&["/u/**_{sha1}.*", "/depot/*/manifest/{token}", "/files/*"]),
        except: patterns(&["/**.xml"]),
        tokens: vec!["P1".into(), "P2".into()],
        host_parameter: Some("from".into()),
        client_verifies: true,
    }
}

fn file_at(url: &str) -> Option<ServiceFile> {
    service().file_at(&url.parse().unwrap())
}

#[test]
fn one_file_has_one_name_on_every_host_and_with_any_token() {
    for (url, name) in [
        ("http://cdn.test/files/a", "http://cdn.test/files/a"),
        ("http://EU.spare.example.:80/files/a?P1=x&P2", "http://cdn.test/files/a"),
        ("http://a.cdn.test/files/a?P1=x&part=2&P11=y", "http://cdn.test/files/a?part=2&P11=y"),
        ("http://cdn.test:81/FILES/A", "http://cdn.test:81/FILES/A"),
        ("http://cdn.test/depot/7/manifest/99", "http://cdn.test/depot/7/manifest/-"),
    ] {
        let expected = ServiceFile { name: name.into(), at_host: None, digest: None };
        assert_eq!(file_at(url), Some(expected), "{url}");
    }
    let digest = file_at(&format!("http://cdn.test/u/a/b_c_{SHA1}.cab")).unwrap().digest;
    assert_eq!(digest.unwrap().to_string(), format!("sha1:{SHA1}"));
}

#[test]
fn a_bare_address_is_never_where_a_named_hosts_file_is_fetched() {
    let file = file_at("http://[2001:db8::1]/files/a?P1=x&from=eu.cdn.test&v=1").unwrap();
    assert_eq!(file.name, "http://cdn.test/files/a?v=1");
    assert_eq!(file.at_host.unwrap(), "http://eu.cdn.test/files/a?P1=x&v=1");
}

#[test]
fn what_only_looks_like_a_services_file_is_none() {
    for url in [
        "http://notcdn.test/files/a".to_owned(),
        "http://cdn.test.evil.test/files/a".into(),
        "https://cdn.test/files/a".into(),
        "http://cdn.test/files/a/b".into(),
        "http://cdn.test/files/list.xml".into(),
        "http://cdn.test/files/%2e%2e".into(),
        "http://192.0.2.1/files/a".into(),
        "http://192.0.2.1/files/a?from=evil.test".into(),
        "http://192.0.2.1/files/a?from=evil.test/.cdn.test".into(),
        "http://evil.test/files/a?from=cdn.test".into(),
        format!("http://cdn.test/u/a_{SHA1}0.cab"),
        format!("http://cdn.test/files/{}", "a".repeat(3000)),
    ] {
        assert_eq!(file_at(&url), None, "{url}");
    }
}

#[test]
fn a_pattern_that_would_make_a_matcher_backtrack_is_answered() {
    let pattern: PathPattern = format!("/{}b", "**a".repeat(80)).parse().unwrap();
    let path = format!("/{}", "a".repeat(2000));
    assert!(pattern.read(&path).is_none() && pattern.read(&(path + "b")).is_some());
}

#[test]
fn a_wrong_pattern_says_why() {
    for (text, error) in [
        ("http://a/b", BadPattern::NoPath),
        ("/{md5}", BadPattern::UnknownWord),
        ("/a?b=*", BadPattern::Query),
        ("/é", BadPattern::Unescaped('é')),
        ("/{sha1}/{sha256}", BadPattern::TwoDigests),
        (&"/".repeat(300), BadPattern::TooLong),
    ] {
        assert_eq!(text.parse::<PathPattern>().unwrap_err(), error);
    }
}
