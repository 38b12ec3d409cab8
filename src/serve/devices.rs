//! What the system says about the devices under the folders.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Each group of two or more folders that are on one device.
pub fn shared<'a>(folders: impl Iterator<Item = &'a Path>) -> Vec<Vec<&'a Path>> {
    let mut by_device = BTreeMap::<_, Vec<_>>::new();
    for folder in folders {
        if let Ok(metadata) = folder.metadata() {
            by_device.entry(whole_device(metadata.dev())).or_default().push(folder);
        }
    }
    by_device.into_values().filter(|folders| folders.len() > 1).collect()
}

/// The mount points in /etc/fstab that `folder` lies at or under.
pub fn in_fstab_above(folder: &Path) -> Vec<String> {
    mount_points_above(folder, &std::fs::read_to_string("/etc/fstab").unwrap_or_default())
}

fn mount_points_above(folder: &Path, fstab: &str) -> Vec<String> {
    let entries = fstab.lines().filter(|line| !line.trim_start().starts_with('#'));
    let points =
        entries.filter_map(|line| line.split_whitespace().nth(1)).map(|point| point.replace("\\040", " "));
    // A mount point is reported by its real path, and without a last slash.
    let real = |point: String| Some(Path::new(&point).canonicalize().ok()?.to_string_lossy().into_owned());
    points.filter(|point| folder.starts_with(point)).filter_map(real).collect()
}

fn whole_device(number: u64) -> PathBuf {
    let listed = format!("/sys/dev/block/{}:{}", rustix::fs::major(number), rustix::fs::minor(number));
    beneath(listed.into())
}

/// Follows a partition to its disk, and a volume or an encrypted device to the one device under it, if it has just one.
fn beneath(device: PathBuf) -> PathBuf {
    let device = device.canonicalize().unwrap_or(device);
    let mut under = std::fs::read_dir(device.join("slaves")).into_iter().flatten().flatten();
    match (under.next(), under.next(), device.parent()) {
        (Some(only), None, _) => beneath(only.path()),
        (_, _, Some(disk)) if device.join("partition").exists() => disk.into(),
        _ => device,
    }
}

#[test]
fn partitions_and_volumes_lead_to_their_disk() {
    let sys = tempfile::tempdir().unwrap();
    let at = |path: &str| sys.path().canonicalize().unwrap().join(path);
    for folder in ["sda/sda1/partition", "sdb", "dm-0/slaves", "md0/slaves"] {
        std::fs::create_dir_all(at(folder)).unwrap();
    }
    for (link, target) in
        [("dm-0/slaves/sda1", "sda/sda1"), ("md0/slaves/sda1", "sda/sda1"), ("md0/slaves/sdb", "sdb")]
    {
        std::os::unix::fs::symlink(at(target), at(link)).unwrap();
    }
    for (device, disk) in [("sda/sda1", "sda"), ("dm-0", "sda"), ("sdb", "sdb"), ("md0", "md0")] {
        assert_eq!(beneath(at(device)), at(disk));
    }
}

#[test]
fn only_the_mount_points_above_a_folder_are_expected() {
    let fstab = "# /dev/a /usr/lib ext4\n/dev/b / ext4\n\nUUID=c\t/usr/ ext4 nofail\n/dev/d /etc ext4\n/swap none swap";
    assert_eq!(mount_points_above("/usr/lib/fano".as_ref(), fstab), ["/", "/usr"]);
}
