//! Whatever rot does to sled's log, a checked scan shows what lookups find, or reports damage.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use fano_daemon::database::{Database, DatabaseError};

const KEYS: u16 = 6000;
const DAMAGED_LOGS: usize = 80;
const SEGMENT_BYTES: usize = 512 << 10;

fn open(path: &Path) -> Result<Database, DatabaseError> {
    Database::open(path, 8 << 20, 0)
}

#[tokio::test]
async fn scans_and_lookups_agree_or_the_damage_is_reported() {
    let mut rng = fastrand::Rng::with_seed(1);
    // sled lays out its log differently each time, and in some no such damage gets past the opening.
    for _ in 0..20 {
        if rot_a_new_log(&mut rng).await > 0 {
            return;
        }
    }
    panic!("no damage got past the opening, so this test shows nothing");
}

/// Returns how many of the damaged copies opened, and were then found out by a scan.
async fn rot_a_new_log(rng: &mut fastrand::Rng) -> usize {
    let folder = tempfile::tempdir().unwrap();
    let (sound, keys) = (folder.path().join("sound"), Vec::from_iter((0..KEYS).map(u16::to_be_bytes)));
    let db = open(&sound).unwrap();
    for some in keys.chunks(5).map(<[_]>::to_vec) {
        let put = db.commit(move |transaction| {
            some.into_iter().for_each(|key| transaction.put(key, vec![0; 300]));
            Ok(())
        });
        put.await.unwrap();
    }
    // A group that is too large for the journal has sled synced, so that its log holds everything.
    let checkpoint = db.commit(|transaction| {
        (KEYS..KEYS + 1000).for_each(|key| transaction.put(key.to_be_bytes(), vec![0; 300]));
        Ok(())
    });
    checkpoint.await.unwrap();

    let (log, mut reported) = (fs::read(sound.join("db")).unwrap(), 0);
    for _ in 0..DAMAGED_LOGS {
        let (copy, mut log) = (tempfile::tempdir_in(folder.path()).unwrap(), log.clone());
        // sled skips the rest of a segment. Near its end, so little is lost that the database still opens.
        let rotten = rng.usize(1..=log.len() / SEGMENT_BYTES) * SEGMENT_BYTES - rng.usize(1..12_000);
        log[rotten] ^= 1;
        let copy = copy.path();
        fs::copy(sound.join("conf"), copy.join("conf"))
            .and_then(|_| fs::write(copy.join("db"), log))
            .unwrap();
        let Ok(db) = open(copy) else { continue };
        let found = keys.iter().filter(|key| db.get(&key[..]).is_ok_and(|value| value.is_some()));
        let found = Vec::from_iter(found.map(|key| key.to_vec()));
        match db.scan_checked(vec![0, 0]..KEYS.to_be_bytes().into(), usize::MAX, |key, _| Ok(key.to_vec())) {
            Ok(scanned) => {
                assert!(scanned.iter().filter(|key| *key != b"\0journal").eq(&found), "at byte {rotten}")
            }
            Err(_) => {
                assert!(db.failure().is_some_and(|failure| failure.is_damage()));
                reported += 1;
            }
        }
    }
    reported
}

#[tokio::test]
async fn a_sound_database_is_never_taken_for_a_damaged_one_while_it_changes() {
    let (folder, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let db = open(folder.path()).unwrap();
    let (scanned, is_over) = (db.clone(), Arc::new(AtomicBool::new(false)));
    let stop = is_over.clone();
    let scanning = std::thread::spawn(move || {
        while !stop.load(Ordering::Relaxed) {
            scanned.scan_checked(vec![0]..vec![0xFF; 9], usize::MAX, |_, _| Ok(())).unwrap();
        }
    });
    // Runs of neighbours come and go together, as an object's shards do, so pages split and merge.
    for _ in 0..1000 {
        let (run, length, is_put) = (rng.u8(..40).wrapping_mul(53), rng.u32(..200), rng.bool());
        let change = db.commit(move |transaction| {
            for key in (0..length).map(|position| [&[run][..], &(position * 0x7F).to_be_bytes()].concat()) {
                if is_put { transaction.put(key, vec![0]) } else { transaction.remove(key) }
            }
            Ok(())
        });
        change.await.unwrap();
    }
    is_over.store(true, Ordering::Relaxed);
    scanning.join().unwrap();
}
