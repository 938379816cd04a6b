//! Writes the manual pages and the completions under a folder that is laid out as `/usr/share`.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

const MORE: &str = r#".SH FILES
.TP
.I /etc/coopcache/coopcached.toml
The configuration, with every key explained. The daemon reads it again on SIGHUP.
.TP
.I /var/lib/coopcache
The cache, the keys, the ledger and the control socket.
.SH "SEE ALSO"
.BR coopcached (8),
.BR coopctl (1),
and the manual in
.IR /usr/share/doc/coopcache .
"#;

fn main() -> io::Result<()> {
    let share =
        PathBuf::from(env::args_os().nth(1).ok_or_else(|| io::Error::other("name a folder"))?);
    for (command, section) in [(coopcached::command(), "8"), (coopctl::command(), "1")] {
        let (name, mut command) =
            (command.get_name().to_owned(), command.disable_help_subcommand(true));
        for (shell, file) in [
            (Shell::Bash, format!("bash-completion/completions/{name}")),
            (Shell::Zsh, format!("zsh/vendor-completions/_{name}")),
            (Shell::Fish, format!("fish/vendor_completions.d/{name}.fish")),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, &name, &mut script);
            write(&share.join(file), &script)?;
        }
        write_pages(&share.join(format!("man/man{section}")), &command, section)?;
    }
    Ok(())
}

fn write_pages(folder: &Path, command: &Command, section: &str) -> io::Result<()> {
    let (manual, mut page) = (Man::new(command.clone()).section(section), Vec::new());
    manual.render(&mut page)?;
    write(&folder.join(manual.get_filename()), &[&page, MORE.as_bytes()].concat())?;
    command.get_subcommands().try_for_each(|subcommand| write_pages(folder, subcommand, section))
}

fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    fs::write(path, bytes)
}
