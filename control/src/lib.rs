//! What the programs share: the control socket's messages, where things are kept, and how the
//! files that people write are read.

pub mod files;
pub mod line;
pub mod messages;
pub mod netlink;
pub mod paths;
pub mod settings;
pub mod table;
pub mod text;

/// Bytes from the kernel's generator.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("every Linux that runs this has getrandom");
    bytes
}
