//! The folders that `fano serve` was given. One that the store knows and cannot use is left out, so that no disk can
//! keep the rest from starting.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use fano_daemon::folder::{self, Folder};
use fano_daemon::probe::{DiskProbe, lies_under, mount_point};
use fano_daemon::reserve::disk_space;
use fano_protocol::ClusterId;

use super::devices;
use super::layout::{KnownFolder, Layout, Manifest};

const ROLE: &str = "disk";
const OWN_CATALOG: &str = "catalog-";
const ETCD_MEMBER: &str = "etcd-";

pub struct Disks {
    /// In the order given.
    pub usable: Vec<Disk>,
    pub left_out: Vec<PathBuf>,
    /// Changes to this last once they are [saved](Disks::save).
    pub layout: Layout,
    saved: Layout,
}

pub struct Disk {
    folder: Folder,
    /// That of its node. `None` until it has had one.
    pub port: Option<u16>,
    mount_point: String,
    saved: Option<Manifest>,
}

impl Disks {
    pub fn open(given: &[PathBuf]) -> Result<Self> {
        let paths = distinct_paths(given)?;
        let manifests = paths.iter().map(|path| Manifest::read(path)).collect::<Result<Vec<_>>>()?;
        let newest = manifests
            .iter()
            .flatten()
            .map(|manifest| &manifest.layout)
            .max_by_key(|layout| layout.generation);
        let layout = newest.cloned().unwrap_or_default();
        let claimed_ports = Vec::from_iter(manifests.iter().flatten().map(|manifest| manifest.port));

        let mut disks = Self { usable: Vec::new(), left_out: Vec::new(), saved: layout.clone(), layout };
        for (path, saved) in paths.into_iter().zip(manifests) {
            let known = disks.layout.folder(&path).cloned();
            let inherited =
                known.as_ref().map(|known| known.port).filter(|port| !claimed_ports.contains(port));
            let port = saved.as_ref().map(|manifest| manifest.port).or(inherited);
            match open_folder(&path, known.as_ref(), saved.is_some()) {
                Ok((folder, mount_point)) => disks.usable.push(Disk { folder, port, mount_point, saved }),
                Err(error) => disks.leave_out(path, error)?,
            }
        }
        disks.check_some_are_left()?;
        Ok(disks)
    }

    /// Fails for a folder that is new to the store, since that is a mistake in the command and not a broken disk.
    pub fn leave_out(&mut self, path: PathBuf, error: anyhow::Error) -> Result<()> {
        let is_in_use = error.downcast_ref().is_some_and(folder::FolderError::is_in_use);
        if is_in_use || self.layout.folder(&path).is_none() {
            return Err(error);
        }
        tracing::error!("going on without {}: {error}", path.display());
        self.usable.retain(|disk| disk.path() != path);
        self.left_out.push(path);
        Ok(())
    }

    pub fn check_some_are_left(&self) -> Result<()> {
        ensure!(!self.usable.is_empty(), "none of the folders can be used");
        Ok(())
    }

    /// Where the catalog or the member of etcd is, if its disk is here.
    pub fn catalog(&self) -> Option<PathBuf> {
        let home = self.usable.iter().find_map(|disk| self.catalog_on(disk));
        home.filter(|_| !self.layout.is_abandoned)
    }

    /// Where it is if its folder has been taken off the list, and is still there.
    pub fn unlisted_catalog(&self) -> Option<PathBuf> {
        let name = self.layout.catalog.as_ref().filter(|_| !self.layout.is_abandoned)?;
        let is_listed = |path: &Path| {
            self.usable
                .iter()
                .map(Disk::path)
                .chain(self.left_out.iter().map(PathBuf::as_path))
                .any(|own| own == path)
        };
        let folders = self.layout.folders.iter().map(|known| Path::new(&known.path));
        folders.filter(|path| !is_listed(path)).map(|path| path.join(name)).find(|path| path.is_dir())
    }

    fn catalog_on(&self, disk: &Disk) -> Option<PathBuf> {
        Some(disk.path().join(self.layout.catalog.as_ref()?)).filter(|path| path.is_dir())
    }

    /// Has the next start do without the present catalog, or the present member.
    pub fn abandon_catalog(&mut self) {
        self.layout.is_abandoned = true;
        if let Err(error) = self.save() {
            tracing::warn!("{error}");
        }
    }

    /// Whether a disk is back that a forced recovery had to do without.
    pub fn has_more_than_its_catalog(&self) -> bool {
        let was_away =
            |disk: &Disk| disk.saved.as_ref().is_some_and(|own| own.layout.catalog != self.layout.catalog);
        self.layout.is_partial && self.usable.iter().any(was_away)
    }

    /// A path for a new catalog, or with `is_etcd` for a new member. The first one goes to the first disk. A later one goes
    /// to that with most room, and to that of its predecessor only if no other works.
    pub fn new_home(&self, is_etcd: bool) -> Result<PathBuf> {
        let rank = |disk: &&Disk| {
            let room = if self.layout.catalog.is_some() { disk_space(disk.path()).0 } else { 0 };
            (self.catalog_on(disk).is_some(), Reverse(room))
        };
        let disk = self.usable.iter().filter(|disk| disk.is_sound()).min_by_key(rank);
        let name = format!(
            "{}{:.8}",
            if is_etcd { ETCD_MEMBER } else { OWN_CATALOG },
            ClusterId::random().to_string()
        );
        Ok(disk.context("none of the folders can be written")?.path().join(name))
    }

    /// Makes `home` the one that counts.
    pub fn adopt_catalog(&mut self, home: &Path) -> Result<()> {
        self.layout.catalog = home.file_name().map(|name| name.to_string_lossy().into());
        self.layout.is_abandoned = false;
        self.save()
    }

    /// Call this only once the present one has proved itself.
    pub fn remove_old_catalogs(&self) {
        for entry in self.usable.iter().flat_map(|disk| std::fs::read_dir(disk.path())).flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let is_a_catalog = [OWN_CATALOG, ETCD_MEMBER].iter().any(|prefix| name.starts_with(prefix));
            if is_a_catalog && self.saved.catalog.as_ref().is_some_and(|present| *present != name) {
                _ = std::fs::remove_dir_all(entry.path());
            }
        }
    }

    /// Writes the layout to every folder whose copy differs. One is enough, so that a full disk stops nothing.
    pub fn save(&mut self) -> Result<()> {
        let left_out = self.left_out.iter().filter_map(|path| self.layout.folder(path).cloned());
        self.layout.folders = self.usable.iter().filter_map(Disk::describe).chain(left_out).collect();
        if self.layout != self.saved {
            self.layout.generation += 1;
        }
        let mut has_a_copy = false;
        for disk in &mut self.usable {
            match disk.save(&self.layout) {
                Ok(()) => has_a_copy = true,
                Err(error) => tracing::warn!("cannot write to {}: {error}", disk.path().display()),
            }
        }
        ensure!(has_a_copy, "none of the folders can be written");
        self.saved = self.layout.clone();
        Ok(())
    }
}

impl Disk {
    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// Whether it is still where it was, and takes a write.
    fn is_sound(&self) -> bool {
        self.folder.is_in_place()
            && DiskProbe::start([self.path().into()]).is_ok_and(|probe| probe.fault().is_none())
    }

    fn describe(&self) -> Option<KnownFolder> {
        let (path, mount_point) = (self.path().to_string_lossy().into(), self.mount_point.clone());
        Some(KnownFolder { path, port: self.port?, mount_point })
    }

    fn save(&mut self, layout: &Layout) -> Result<()> {
        let manifest = Manifest::new(self.port.context("its node has not started")?, layout.clone());
        if self.saved.as_ref() != Some(&manifest) {
            ensure!(self.folder.is_in_place(), "it was removed, replaced or unmounted");
            manifest.write(self.path())?;
            self.saved = Some(manifest);
        }
        Ok(())
    }
}

/// Returns the folder and its mount point.
fn open_folder(path: &Path, known: Option<&KnownFolder>, has_contents: bool) -> Result<(Folder, String)> {
    let nearest = path.ancestors().find(|above| above.exists()).unwrap_or(path);
    let mounted_at =
        mount_point(nearest).with_context(|| format!("cannot use the folder {}", path.display()))?;
    let mounted_at = mounted_at.to_string_lossy().into_owned();
    // What was written to a bare mount point would fill the disk below, and be hidden once the right one is mounted.
    // With every disk away the store knows nothing, and /etc/fstab is the only witness.
    let expected =
        known.map(|known| known.mount_point.clone()).into_iter().chain(devices::in_fstab_above(path));
    if let Some(bare) = expected.filter(|_| !has_contents).find(|point| lies_under(point, &mounted_at)) {
        bail!("nothing is mounted at {bare}; mount a disk there, or take {} off the list", path.display());
    }
    Ok((Folder::open(path, ROLE)?, mounted_at))
}

fn distinct_paths(given: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let absolute = |path| Ok(std::path::absolute(path)?.components().collect());
    let paths: Vec<PathBuf> = given.iter().map(absolute).collect::<Result<_>>()?;
    let real = Vec::from_iter(paths.iter().map(|path| path.canonicalize().unwrap_or(path.clone())));
    for (a, b) in (0..paths.len()).flat_map(|a| (0..paths.len()).map(move |b| (a, b))).filter(|(a, b)| a != b)
    {
        let (inner, outer) = (paths[a].display(), paths[b].display());
        ensure!(real[a] != real[b], "{inner} and {outer} are the same folder; list each once");
        ensure!(
            !real[a].starts_with(&real[b]),
            "{inner} is inside {outer}; give each disk a folder of its own"
        );
    }
    Ok(paths)
}
