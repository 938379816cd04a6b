//! pacman's repositories. A database is a tar file of short texts, one for each package.

use super::{Algorithm, Digest, IndexReader, ResourceClass, Syntax, Token, Treatment, apt, path};

pub fn treatment(url_path: &str) -> Treatment {
    let name = path::file_name(url_path);
    match apt::class(url_path) {
        class if !name.contains(".pkg.tar") => {
            let is_database = name.trim_end_matches(".sig").ends_with(".db");
            Treatment::As(if is_database { ResourceClass::Index } else { class })
        }
        class if name.ends_with(".sig") => Treatment::Checked(class),
        class => Treatment::Listed(class),
    }
}

/// What the database beside a package may be called. Distributions put the repository's name in
/// different places of the path.
pub fn databases_for(url_path: &str) -> Vec<String> {
    let mut folders = Vec::from_iter(url_path.rsplit('/').skip(1).take(3));
    if folders.get(1) == Some(&"os") {
        folders.drain(..2);
    }
    folders.into_iter().filter(|it| !it.is_empty()).map(|name| format!("{name}.db")).collect()
}

#[derive(Default)]
pub struct Database {
    field: Field,
    file: Option<String>,
}

/// What the next line is.
#[derive(Default)]
enum Field {
    File,
    Hash,
    #[default]
    Other,
}

impl IndexReader for Database {
    fn syntax(&self) -> Syntax {
        Syntax::Lines
    }

    fn take(&mut self, token: Token) -> Option<(String, Digest)> {
        let Token::Entry(line) = token else { return None };
        let value = || str::from_utf8(line.trim_ascii()).ok();
        match std::mem::take(&mut self.field) {
            Field::File => self.file = value().map(Into::into),
            Field::Hash => {
                return self.file.take().zip(Digest::from_hex(Algorithm::Sha256, value()?));
            }
            // A text's first line follows its tar header.
            Field::Other if line.ends_with(b"%FILENAME%\n") => self.field = Field::File,
            Field::Other if line == b"%SHA256SUM%\n" => self.field = Field::Hash,
            Field::Other => {}
        }
        None
    }
}
