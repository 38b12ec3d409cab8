//! What every engine must do. An engine's test hands an empty instance to [`check`].

use futures::future::join_all;

use super::engine::{Batch, Check, Engine, Revision};

fn batch(checks: impl IntoIterator<Item = Check>, writes: &[(&str, Option<&str>)]) -> Batch {
    let writes = writes.iter().map(|&(key, value)| (key.into(), value.map(Vec::from)));
    Batch { checks: checks.into_iter().collect(), writes: writes.collect() }
}

async fn keys(engine: &dyn Engine, from: &str, to: &str, limit: usize) -> Vec<String> {
    let entries = engine.scan(from.into()..to.into(), limit).await.unwrap();
    entries.into_iter().map(|entry| String::from_utf8(entry.key).unwrap()).collect()
}

async fn check(engine: &dyn Engine) {
    scans_are_ordered_bounded_and_half_open(engine).await;
    a_failed_check_writes_nothing(engine).await;
    a_revision_never_comes_back(engine).await;
    racing_batches_have_one_winner(engine).await;
    a_large_value_comes_back_whole(engine).await;
}

async fn scans_are_ordered_bounded_and_half_open(engine: &dyn Engine) {
    let writes = ["a3", "a1", "a\0", "a2", "b"].map(|key| (key, Some("")));
    engine.commit(batch([], &writes)).await.unwrap().unwrap();
    assert_eq!(keys(engine, "a", "b", 9).await, ["a\0", "a1", "a2", "a3"]);
    assert_eq!(keys(engine, "a1", "a3", 9).await, ["a1", "a2"]);
    assert_eq!(keys(engine, "a", "z", 2).await, ["a\0", "a1"]);
    assert!(keys(engine, "b", "a", 9).await.is_empty());
}

async fn a_failed_check_writes_nothing(engine: &dyn Engine) {
    let revision = engine.commit(batch([], &[("c", Some("old"))])).await.unwrap();
    let holds = || {
        [
            Check::Revision("c".into(), revision),
            Check::Exists("c".into()),
            Check::Empty("d".into().."e".into()),
        ]
    };
    let writes = [("c", None), ("d", Some("new"))];
    for fails in [
        Check::Revision("c".into(), None),
        Check::Revision("c".into(), Some(Revision(u32::MAX.into()))),
        Check::Revision("d".into(), revision),
        Check::Exists("d".into()),
        Check::Empty("c".into().."d".into()),
    ] {
        assert_eq!(engine.commit(batch(holds().into_iter().chain([fails]), &writes)).await.unwrap(), None);
        assert_eq!(keys(engine, "c", "e", 9).await, ["c"]);
    }
    let next = engine.commit(batch(holds(), &writes)).await.unwrap().unwrap();
    assert_eq!(keys(engine, "c", "e", 9).await, ["d"]);
    assert_eq!(
        (engine.get("d".into()).await.unwrap().unwrap().revision, engine.revision().await.unwrap()),
        (next, next)
    );
}

async fn a_revision_never_comes_back(engine: &dyn Engine) {
    let mut revisions = Vec::new();
    for value in [Some("same"), None, Some("same")] {
        revisions.push(engine.commit(batch([], &[("f", value)])).await.unwrap().unwrap());
    }
    assert!(revisions.is_sorted_by(|a, b| a < b));
}

async fn racing_batches_have_one_winner(engine: &dyn Engine) {
    let absent = |_| batch([Check::Revision("g".into(), None)], &[("g", Some(""))]);
    let empty = |racer| batch([Check::Empty("h".into().."i".into())], &[(&format!("h{racer}"), Some(""))]);
    let outcomes =
        join_all((0..32).map(absent).chain((0..32).map(empty)).map(|batch| engine.commit(batch))).await;
    for race in outcomes.chunks(32) {
        assert_eq!(race.iter().filter(|outcome| outcome.as_ref().unwrap().is_some()).count(), 1);
    }
}

async fn a_large_value_comes_back_whole(engine: &dyn Engine) {
    let value = "0123456789".repeat(100_000);
    engine.commit(batch([], &[("j", Some(&value))])).await.unwrap().unwrap();
    assert!(engine.get("j".into()).await.unwrap().unwrap().value == value.as_bytes());
}

#[tokio::test]
async fn sled_conforms() {
    let folder = tempfile::tempdir().unwrap();
    check(&super::sled::Sled::open(folder.path()).unwrap()).await;
}
