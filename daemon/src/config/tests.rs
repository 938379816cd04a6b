use coopcache_proto::{Lambda, PolicyName};

use super::*;

const SHIPPED: &str = include_str!("../../../config/coopcached.toml");

fn from(file: impl AsRef<[u8]>, settings: &[&str]) -> Result<Config, String> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("c.toml");
    std::fs::write(&path, file).unwrap();
    let overrides: Vec<_> =
        settings.iter().map(|setting| Override::parse(setting).unwrap()).collect();
    let prefix = format!("{}/", dir.path().display());
    load(Some(&path), &overrides).map_err(|error| error.to_string().replace(&prefix, ""))
}

#[test]
fn the_shipped_file_states_the_defaults_and_its_examples_are_valid() {
    assert_eq!(format!("{:?}", from(SHIPPED, &[]).unwrap()), format!("{:?}", Config::default()));
    let uncommented = SHIPPED.lines().map(|line| match line.strip_prefix('#') {
        Some(example) if !example.starts_with(' ') => example,
        _ => line,
    });
    assert!(from(uncommented.collect::<Vec<_>>().join("\n"), &[]).unwrap().node.name.is_some());
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = "\u{feff}[cache] \r\nsize = \"2 GB\"\t\u{a0}\r\n\r\n";
    let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [text.as_bytes(), &utf16] {
        assert_eq!(from(file, &[]).unwrap().cache.size, Some(2_000_000_000));
    }
}

#[test]
fn settings_need_no_quotes_and_win_over_the_file() {
    let settings = [
        "cache.size=512MiB",
        "cache.lambda=0.25",
        "node.name=42",
        "mesh.peers=a:9, fe80::1%w0",
        "mesh.overhear=false",
        "http.allow=10.0.0.0/8",
    ];
    let config = from("[cache]\nsize = 1\npolicy = 'lru'", &settings).unwrap();
    assert_eq!((config.cache.size, config.cache.lambda), (Some(512 << 20), Lambda::Fixed(0.25)));
    assert_eq!((config.cache.policy, config.node_name().as_str()), (PolicyName::Lru, "42"));
    let peers: Vec<_> =
        config.mesh.peers.iter().map(|peer| (peer.host.as_str(), peer.port)).collect();
    assert_eq!(peers, [("a", Some(9)), ("fe80::1%w0", None)]);
    assert!(
        !config.mesh.overhear && config.http.allow[0].contains("::ffff:10.1.1.1".parse().unwrap())
    );
}

#[test]
fn a_mistake_is_located_and_the_nearest_choice_named() {
    for (file, settings, start) in [
        ("\n[cache]\nsiez = 1", &[][..], "c.toml:3: unknown key `siez`; did you mean `size`?"),
        ("[cache]\n[cache]", &[], "c.toml:2: duplicate key: this key or [section] stands above"),
        ("[chache]", &[], "c.toml:1: unknown key `chache`; did you mean `cache`?"),
        (
            "[mesh]\ntrust = 'strcit'",
            &[],
            "c.toml:2: unknown value `strcit`; did you mean `strict`?",
        ),
        (
            "[lan]\nintercept = ['a\" } accept; flush ruleset']",
            &[],
            "c.toml:2: \"a\\\" } accept; flush ruleset\" is not a LAN's interface",
        ),
        ("[lan]\nintercept = ['0123456789abcdef']", &[], "c.toml:2: \"0123456789abcdef\" is not"),
        ("\n[services.stema]\nhosts = ['a.test']", &[], "c.toml:2: [services.stema] is not the"),
        ("[services.steam]\n\nfiles = ['/{md5}']", &[], "c.toml:3: \"/{md5}\": between braces"),
        (
            "[node]\n[services.a]\nhosts = ['a.test']\nfiles = ['/{token}']",
            &[],
            "c.toml:2: [services.a] may drop tokens only if its client checks",
        ),
        ("[cost]\n\nbeta = 2", &[], "c.toml:3: \"2\" is not a number from 0 to 1"),
        (
            "",
            &["cache.policy=LRU"],
            "--set cache.policy=LRU: unknown value `LRU`; did you mean `lru`?",
        ),
        ("", &["cache.size=big"], "--set cache.size=big: \"big\" is not \"auto\" or a size"),
        ("", &["http.allow=lan"], "--set http.allow=lan: \"lan\" is not an address"),
    ] {
        let error = from(file, settings).unwrap_err();
        assert!(error.starts_with(start), "{error}");
    }
}

#[test]
fn never_share_covers_a_host_and_those_under_it() {
    let config = from("", &["mesh.never_share=Clinic.example"]).unwrap();
    let shared =
        ["http://clinic.example/", "https://a.clinic.example.:8/x", "http://myclinic.example/"];
    assert_eq!(shared.map(|url| config.may_share(url)), [false, false, true]);
}

#[test]
fn a_price_with_a_point_is_an_amount_and_a_whole_one_counts_millionths() {
    let price = |text: &str| from(format!("[ledger]\n{text}"), &[]).map(|it| it.ledger.price);
    for (text, millionths) in
        [("2.50", 2_500_000), ("2.0", 2_000_000), ("\"0.07\"", 70_000), ("2500000", 2_500_000)]
    {
        assert_eq!(price(&format!("price = {text}\ncurrency = \"EUR\"")), Ok(millionths), "{text}");
    }
    assert_eq!(price("price = 3"), Ok(3));
    assert_eq!(from("", &["ledger.price=3.0"]).unwrap().ledger.price, 3_000_000);
    assert!(price("price = 3\ncurrency = \"EUR\"").unwrap_err().contains("write 3.0"));
    for wrong in ["\"2,50\"", "-1.5", "nan", "inf", "1.0e30"] {
        assert!(
            price(&format!("price = {wrong}")).unwrap_err().contains("such as 2.50"),
            "{wrong}"
        );
    }
}
