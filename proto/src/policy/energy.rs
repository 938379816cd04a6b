//! GD-LU (Shen, *Utility Based Resource Aware Framework for Information Caching and Sharing*, §3.2):
//! keep what spares the radio most.

use super::Utility;
use crate::Energy;
use crate::catalog::{Item, Outlook};

impl Utility for Energy {
    fn per_byte(&self, item: &Item, outlook: &Outlook) -> f64 {
        self.saving_per_byte(item, outlook)
    }
}
