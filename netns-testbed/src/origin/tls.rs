//! A throwaway certificate authority.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::error::{Context, Result};
use crate::host::janitor::Janitor;

/// A CA certificate on disk. Its key is forgotten once it has signed for the origin.
pub(super) struct Authority {
    file: PathBuf,
    certificate: CertificateDer<'static>,
    _janitor: Janitor,
}

impl Authority {
    /// Makes a CA, and the configuration of a server at `address` that it vouches for.
    pub(super) fn certify(address: IpAddr) -> Result<(Self, Arc<ServerConfig>)> {
        let (pem, certificate, config) =
            issue(address).map_err(io::Error::other).while_trying_to("make certificates")?;
        let janitor = Janitor::hire()?;
        let file = janitor.dir().join("ca.pem");
        fs::write(&file, pem).while_trying_to("write the CA file")?;
        Ok((Self { file, certificate, _janitor: janitor }, Arc::new(config)))
    }

    pub(super) fn file(&self) -> &Path {
        &self.file
    }

    /// A client that trusts this CA alone.
    pub(super) fn client(&self) -> ClientConfig {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates([self.certificate.clone()]);
        ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("the provider has the default versions")
            .with_root_certificates(roots)
            .with_no_client_auth()
    }
}

fn provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "a throwaway test server needs no post-quantum key exchange")]
    Arc::new(rustls::crypto::ring::default_provider())
}

type Issued = (String, CertificateDer<'static>, ServerConfig);

fn issue(address: IpAddr) -> Result<Issued, Box<dyn std::error::Error + Send + Sync>> {
    let mut ca = CertificateParams::default();
    ca.distinguished_name.push(DnType::CommonName, "netns-testbed CA");
    ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let ca = CertifiedIssuer::self_signed(ca, KeyPair::generate()?)?;

    let key = KeyPair::generate()?;
    let mut server = CertificateParams::new([address.to_string(), "localhost".to_owned()])?;
    server.distinguished_name.push(DnType::CommonName, "netns-testbed origin");
    let certificate = server.signed_by(&key, &ca)?;

    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(
            vec![certificate.der().clone()],
            PrivatePkcs8KeyDer::from(key.serialize_der()).into(),
        )?;
    Ok((ca.pem(), ca.der().clone(), config))
}
