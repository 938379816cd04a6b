#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Group {
    Split,
}
pub(crate) fn reproduce(
    _: Option<Group>,
    _: &std::path::Path,
    _: u64,
) -> Result<crate::Report, crate::Error> {
    todo!()
}
