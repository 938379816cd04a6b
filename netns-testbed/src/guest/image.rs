//! The guest's kernel, its initial file system and QEMU, made once and kept in the user's cache.

use std::fs::{self, File};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, io};

use super::apt::Apt;
use crate::error::{Context, Error, Result};
use crate::host::tool;

/// Raise this when the layout changes, so that old caches are passed over.
const FOLDER: &str = "guest-1";

const INIT: &str = include_str!("init.sh");
const KERNEL: &str = "linux-image-amd64";
const QEMU: &str = "qemu-system-x86";
/// Taken even if the host has them, so that QEMU and its firmware match.
const TOOLS: [&str; 5] =
    [QEMU, "qemu-system-common", "qemu-system-data", "seabios", "busybox-static"];
/// What it takes to reach the host's files, where all other modules are.
const BOOT_MODULES: [&str; 4] = ["virtio_pci", "9pnet_virtio", "9p", "overlay"];

/// A folder with `vmlinuz`, `lib/modules`, `busybox`, the first modules in `boot-modules`, and
/// QEMU in `tools`.
pub(super) struct Image {
    pub(super) dir: PathBuf,
}

impl Image {
    /// Finds the image, or makes it.
    pub(super) fn obtain() -> Result<Self> {
        if env::consts::ARCH != "x86_64" {
            return Err(Error::Unsupported(
                "the guest is for x86-64 only: use a kernel with mac80211_hwsim and batman_adv",
            ));
        }
        let cache = cache_dir()?;
        fs::create_dir_all(&cache).while_trying_to(format!("make {}", cache.display()))?;
        let lock = File::create(cache.join("lock")).while_trying_to("open the cache's lock")?;
        lock.lock().while_trying_to("lock the cache")?;

        let dir = cache.join(FOLDER);
        if !dir.exists() {
            eprintln!("Unpacking a kernel and QEMU into {}, once.", dir.display());
            // Only a whole image gets the final name, so an interrupted one is simply made again.
            let workshop = cache.join("unfinished");
            let _ = fs::remove_dir_all(&workshop);
            let image = Self { dir: workshop.join("image") };
            image.fill(&workshop)?;
            fs::rename(&image.dir, &dir).while_trying_to("put the image in place")?;
            let _ = fs::remove_dir_all(&workshop);
        }
        Ok(Self { dir })
    }

    /// QEMU, with the libraries and firmware that were unpacked with it.
    pub(super) fn qemu(&self) -> Command {
        let tools = self.dir.join("tools");
        let libraries = ["usr/lib/x86_64-linux-gnu", "lib/x86_64-linux-gnu"].map(|d| tools.join(d));
        let mut qemu = Command::new(tools.join("usr/bin/qemu-system-x86_64"));
        qemu.env("QEMU_MODULE_DIR", libraries[0].join("qemu"));
        qemu.env("LD_LIBRARY_PATH", env::join_paths(&libraries).unwrap_or_default());
        for firmware in ["usr/share/qemu", "usr/share/seabios"] {
            qemu.arg("-L").arg(tools.join(firmware));
        }
        qemu
    }

    /// Packs an initial file system in `scratch`. That is quick, and keeps `init.sh` out of caches.
    pub(super) fn pack_initrd(&self, scratch: &Path) -> Result<PathBuf> {
        let (root, initrd) = (scratch.join("initrd"), scratch.join("initrd.cpio"));
        let names =
            self.lay_out_initrd(&root).while_trying_to("lay out the guest's first files")?;
        let mut cpio = Command::new(self.dir.join("busybox"));
        cpio.args(["cpio", "-o", "-H", "newc", "-F"]).arg(&initrd).current_dir(&root);
        tool::feed(&mut cpio, &names)?;
        Ok(initrd)
    }

    /// Returns the names of the files, one on each line.
    fn lay_out_initrd(&self, root: &Path) -> io::Result<String> {
        let mut names = String::from("init\nbin\nbin/busybox\nmodules\n");
        fs::create_dir_all(root.join("bin"))?;
        fs::create_dir_all(root.join("modules"))?;
        fs::write(root.join("init"), INIT)?;
        fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755))?;
        fs::copy(self.dir.join("busybox"), root.join("bin/busybox"))?;
        for module in fs::read_dir(self.dir.join("boot-modules"))? {
            let module = module?;
            let name = format!("modules/{}", module.file_name().display());
            fs::copy(module.path(), root.join(&name))?;
            names += &(name + "\n");
        }
        Ok(names)
    }

    fn fill(&self, workshop: &Path) -> Result<()> {
        let apt = Apt::update(workshop.join("apt"))?;
        let kernel = apt.behind(KERNEL)?;
        let version = kernel.trim_start_matches("linux-image-").to_owned();
        apt.unpack(&[kernel], &self.dir)?;

        let mut tools = apt.missing_for(QEMU)?;
        tools.retain(|package| !TOOLS.contains(&package.as_str()));
        tools.extend(TOOLS.map(str::to_owned));
        apt.unpack(&tools, &self.dir.join("tools"))?;

        self.link_fixed_names(&version).while_trying_to("arrange the guest's files")?;
        tool::run(Command::new("depmod").arg("--basedir").arg(&self.dir).arg(&version))?;
        self.gather_boot_modules(&version)
    }

    /// Paths differ between kernel versions, and with the move of `/bin` and `/lib` into `/usr`.
    fn link_fixed_names(&self, version: &str) -> io::Result<()> {
        symlink(format!("boot/vmlinuz-{version}"), self.dir.join("vmlinuz"))?;
        if !self.dir.join("lib").exists() {
            symlink("usr/lib", self.dir.join("lib"))?;
        }
        let busybox = |path| fs::hard_link(self.dir.join(path), self.dir.join("busybox"));
        busybox("tools/usr/bin/busybox").or_else(|_| busybox("tools/bin/busybox"))
    }

    /// Numbers the modules in an order in which they can be loaded.
    fn gather_boot_modules(&self, version: &str) -> Result<()> {
        let mut modprobe = Command::new("modprobe");
        modprobe.arg("--dirname").arg(&self.dir).args(["--set-version", version]);
        modprobe.args(["--config", "/dev/null", "--all", "--show-depends"]).args(BOOT_MODULES);
        let plan = tool::run(&mut modprobe)?;

        let folder = self.dir.join("boot-modules");
        fs::create_dir(&folder).while_trying_to("make a folder for modules")?;
        let mut gathered = Vec::new();
        for path in plan.lines().filter_map(|line| line.trim().strip_prefix("insmod ")) {
            if !gathered.contains(&path) {
                let name = Path::new(path).file_name().unwrap_or_default().display();
                let numbered = folder.join(format!("{:02}-{name}", gathered.len()));
                fs::hard_link(path, numbered).while_trying_to(format!("link {path}"))?;
                gathered.push(path);
            }
        }
        Ok(())
    }
}

fn cache_dir() -> Result<PathBuf> {
    let chosen = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|dir| dir.is_absolute());
    let cache = chosen.or_else(|| Some(env::home_dir()?.join(".cache")));
    let cache = cache.ok_or(Error::Unsupported("there is no home folder: set XDG_CACHE_HOME"))?;
    Ok(cache.join("netns-testbed"))
}
