//! The pages that the HTTP port serves about the daemon.

mod charts;
#[cfg(feature = "metrics")]
mod metrics;
mod status;

use super::Reports;
use crate::server::Pages;

impl Pages for Reports {
    fn status(&self, with_urls: bool) -> String {
        status::render(self, with_urls)
    }

    #[cfg(feature = "metrics")]
    fn metrics(&self) -> String {
        metrics::render(self)
    }
}
