//! Lock files stay as they would be without the cache.

use super::first_day::{Person, fresh};
use super::*;

const MODULES: &str = r#"echo '{"name": "p", "dependencies": {"lodash": "4.17.21", "debug": "2.6.9"}}' >package.json"#;
const WHEELS: &str = r#"printf '[project]\nname="p"\nversion="1"\nrequires-python=">=3.9"\ndependencies=["python-dateutil==2.9.0.post0"]\n[tool.poetry]\npackage-mode=false\n' >pyproject.toml"#;

/// No script leaves anything in a cache of the tool's outside its folder.
struct Tool {
    name: &'static str,
    project: &'static str,
    lock: &'static str,
    install: &'static str,
    from_lock: &'static str,
}

impl Tool {
    fn writes_lock(&self, person: &Person, folder: &str) -> String {
        let Self { project, install, lock, .. } = self;
        person.runs(&format!("mkdir {folder}; cd {folder}; {project}; ({install}) >&2; cat {lock}"))
    }

    /// Installs from the lock file that is in `direct`, in both ways, and sees that it stays.
    fn keeps_lock(&self, person: &Person) {
        let Self { project, install, from_lock, lock, .. } = self;
        for script in [from_lock, install] {
            person.runs(&format!("cd $(mktemp -d -p .); {project}; cp ../direct/{lock} .; {script}; cmp {lock} ../direct/{lock}"));
        }
    }

    fn is_portable_and_cached(&self) {
        let (bed, _) = fresh(Testbed::builder(Topology::full(1)), &[]);
        self.check(&bed, &Person::at(&bed, 0, &[self.name]));
    }

    /// The last runs have no origin, so they can only have used the cache.
    fn check(&self, bed: &Testbed, person: &Person) {
        let direct = self.writes_lock(person, "direct");
        person.runs(&format!("coopctl setup {} --apply", self.name));
        self.keeps_lock(person);
        assert_eq!(self.writes_lock(person, "cached"), direct);
        bed.origin().stop();
        self.keeps_lock(person);
    }
}

#[test]
fn npm() {
    let install = "npm install --cache cache --no-audit; npm pack --cache other debug@2.6.9";
    Tool {
        name: "npm",
        project: MODULES,
        lock: "package-lock.json",
        install,
        from_lock: "npm ci --cache cache --no-audit",
    }
    .is_portable_and_cached();
}

#[test]
fn uv() {
    Tool {
        name: "uv",
        project: WHEELS,
        lock: "uv.lock",
        install: "uv sync --no-cache",
        from_lock: "uv sync --no-cache --locked",
    }
    .is_portable_and_cached();
}

#[test]
fn uv_still_works_in_a_project_with_another_index() {
    let (bed, _) = fresh(Testbed::builder(Topology::full(1)), &[]);
    let (person, other) = (Person::at(&bed, 0, &["uv"]), bed.origin().url("/simple"));
    person.runs(&format!(
        "coopctl setup uv --apply; {WHEELS}; uv sync --default-index {other}; grep {other} uv.lock"
    ));
}

mod long {
    use super::*;

    #[test]
    #[ignore = "needs every client"]
    fn pnpm() {
        let (install, from_lock) = (
            "pnpm install --store-dir s --config.cache-dir=c",
            "pnpm install --store-dir s --config.cache-dir=c --frozen-lockfile",
        );
        Tool { name: "pnpm", project: MODULES, lock: "pnpm-lock.yaml", install, from_lock }
            .is_portable_and_cached();
    }

    #[test]
    #[ignore = "needs every client"]
    fn a_later_yarn() {
        let (bed, _) = fresh(Testbed::builder(Topology::full(1)), &[]);
        let person = Person::at(&bed, 0, &["npm", "berry"]);
        person.runs(&format!(
            "echo 'npmRegistryServer: \"{}\"' >.yarnrc.yml",
            bed.origin().tls_url("/npm")
        ));
        let (install, from_lock) = (
            ": >>yarn.lock; YARN_GLOBAL_FOLDER=g berry install",
            "YARN_GLOBAL_FOLDER=g berry install --immutable",
        );
        Tool { name: "yarn", project: MODULES, lock: "yarn.lock", install, from_lock }
            .check(&bed, &person);
    }

    #[test]
    #[ignore = "needs every client"]
    fn yarn_1_says_what_it_cannot_do_and_one_command_restores_its_lock_file() {
        let (bed, _) = fresh(Testbed::builder(Topology::full(1)), &[]);
        let (person, install) =
            (Person::at(&bed, 0, &["yarn"]), "yarn install --cache-folder cache");
        let yarn =
            Tool { name: "yarn", project: MODULES, lock: "yarn.lock", install, from_lock: install };
        let direct = yarn.writes_lock(&person, "direct");
        assert!(person.runs("coopctl setup yarn --apply").contains("coopctl relink"));
        yarn.keeps_lock(&person);
        assert!(yarn.writes_lock(&person, "cached").contains("127.0.0.1:3142"));
        bed.node(0).stop();
        assert_eq!(person.runs("cd cached; coopctl relink >&2; cat yarn.lock"), direct);
    }

    /// Poetry's default index cannot be moved, so there is no direct run to compare with.
    #[test]
    #[ignore = "needs every client"]
    fn poetry() {
        let (bed, _) = fresh(Testbed::builder(Topology::full(1)), &[]);
        let person = Person::at(&bed, 0, &["poetry"]);
        // The plugin goes into Poetry's own environment, which other tests use too.
        own_the_mounts();
        let environment = installed("poetry");
        let copy = bed.dir().join("poetry");
        run(Command::new("cp").arg("-a").arg(&environment).arg(&copy));
        run(Command::new("mount").arg("--bind").arg(&copy).arg(&environment));

        let install = "rm -rf ~/.cache/pypoetry; poetry install; test -f ~/.cache/pypoetry/virtualenvs/*/lib/*/site-packages/six.py";
        let poetry = Tool {
            name: "poetry",
            project: WHEELS,
            lock: "poetry.lock",
            install,
            from_lock: install,
        };
        person.runs(&format!(
            "coopctl setup poetry --apply --upstream {}",
            bed.origin().tls_url("/simple")
        ));
        let lock = poetry.writes_lock(&person, "direct");
        assert!(
            lock.contains("six-") && !lock.contains("source") && !lock.contains("http"),
            "{lock}"
        );
        bed.origin().stop();
        poetry.keeps_lock(&person);
        bed.node(0).stop();
        assert_eq!(
            person.runs("cd direct; poetry check --lock 2>&1 | grep -c 'Going round'").trim(),
            "1"
        );
        person.runs("coopctl setup poetry --undo");
        assert_eq!(
            run(Command::new("find").arg(environment).args([
                "-name",
                "coopcache*",
                "-not",
                "-name",
                "*.pyc"
            ])),
            ""
        );
    }
}
