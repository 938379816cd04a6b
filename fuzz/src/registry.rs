//! A path in a registry, and on the next lines an index.

use coopcache_proto::http::intercept::Opening;
use coopcache_proto::registry::MirrorKind::{Conda, Dnf, Flatpak, Go, Nix, Pacman};
use coopcache_proto::registry::{
    Carried, IndexReader, MirrorAddress, Packing, Service, Splitter, Syntax, Token, apt, cargo,
    conda, dnf, huggingface, npm, oci, pacman, path, pypi,
};

pub(crate) fn run(bytes: &[u8]) {
    let (first_line, index) =
        bytes.split_at(bytes.iter().position(|&byte| byte == b'\n').unwrap_or(bytes.len()));
    let url = &crate::text(first_line);
    let _ = (
        apt::class(url),
        apt::is_package_list(url),
        apt::index_of_patch(url),
        path::climbs(url),
        path::decoded(url),
    );
    let _ = (
        npm::route(url),
        npm::forms(url),
        pypi::forms(url),
        Carried::in_path(url).map(|(_, it)| (it.link.carried(), it.likeness(&it.link))),
        apt::list_for(url, &[url]),
        oci::route(url),
        oci::repository(url),
        huggingface::is_index(url),
    );
    let _ = (
        huggingface::File::at(url).map(|file| file.fixed_path(&Default::default())),
        cargo::Download::at(url).map(|it| it.url(index)),
    );
    let _ = (
        MirrorAddress::in_path(url).map(|(address, _)| address.path()),
        pypi::Proxied::in_path(url),
        pypi::projects_of(url).count(),
        npm::package_id(url),
        npm::redirects_links(url),
    );
    let _ = (oci::media_type(index), oci::token(index), cargo::relink(index, "http://cache/"));

    let _ = (Packing::of(index).map(|it| it.memory(index)), huggingface::without_xet(index));

    let (name, mut packages) = (path::file_name(url), apt::PackageList::default());
    for syntax in [
        Syntax::Html,
        Syntax::Lines,
        npm::SYNTAX,
        pypi::syntax("application/vnd.pypi.simple.v1+json"),
    ] {
        let (mut splitter, mut again) = (Splitter::new(syntax), Vec::new());
        let mut take = |piece: Token| match piece {
            Token::Between(bytes) => again.extend_from_slice(bytes),
            Token::Entry(entry) => {
                again.extend_from_slice(entry);
                let relink = |link: &str| Some(format!("/{link}"));
                let _ = (
                    pypi::link(entry),
                    pypi::is_yanked(entry),
                    pypi::base(entry),
                    pypi::relink(entry, relink),
                );
                let _ = (npm::link(entry), npm::relink(entry, relink), apt::release_line(entry));
                packages.take_line(entry);
            }
        };
        index
            .chunks(1 + first_line.len())
            .for_each(|part| splitter.feed(part, &mut take).expect("it is short"));
        splitter.finish(&mut take);
        assert_eq!(again, index);
    }
    let _ = (conda::shard_of(index, name), conda::digest_in_shard(index, name));
    let _ = (dnf::relink(index, "http://cache"), pacman::databases_for(url), Opening::of(bytes));
    for kind in [Conda, Go, Flatpak, Nix, Dnf, Pacman] {
        kind.treatment(url);
    }
    let readers: [&mut dyn IndexReader; 3] = [
        &mut conda::Repodata::default(),
        &mut dnf::Listing::default(),
        &mut pacman::Database::default(),
    ];
    for reader in readers {
        let _ = Splitter::new(reader.syntax()).feed(index, |token| drop(reader.take(token)));
    }
    if let (Ok(pattern), Ok(url)) = (url.parse(), crate::text(index).trim().parse()) {
        let (hosts, host_parameter) = (vec!["a".into()], Some("h".into()));
        Service { hosts, files: vec![pattern], host_parameter, ..Service::default() }.file_at(&url);
    }
}
