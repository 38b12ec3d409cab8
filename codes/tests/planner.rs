//! The planner against a brute force that shares no code with it.

use fano_codes::{Code, Field, Matrix, Planner, ShardSet, Spec};
use fastrand::Rng;

fn planner(spec: &str) -> Planner {
    Planner::new(spec.parse::<Spec>().unwrap().build())
}

fn random_code(rng: &mut Rng, field: Field, k: usize, n: usize) -> Code {
    // Zeros are made common, or a large field would give nothing but MDS codes.
    let entries =
        (0..k * (n - k)).map(|_| if rng.u8(..5) == 0 { 0 } else { rng.usize(..field.order()) as u8 });
    Code::from_parity(&Matrix::new(field, k, n - k, entries.collect()).unwrap()).unwrap()
}

fn rank(code: &Code, shards: &[usize]) -> usize {
    let field = code.field();
    let mut basis: Vec<(usize, Vec<u8>)> = Vec::new();
    for &shard in shards {
        let mut vector = Vec::from_iter(code.generator().rows().map(|row| row[shard]));
        for (lead, other) in &basis {
            let factor = field.neg(field.mul(vector[*lead], field.inv(other[*lead])));
            vector.iter_mut().zip(other).for_each(|(a, &b)| *a = field.add(*a, field.mul(factor, b)));
        }
        basis.extend(vector.iter().position(|&entry| entry != 0).map(|lead| (lead, vector)));
    }
    basis.len()
}

fn spans(code: &Code, helpers: &[usize], wanted: &[usize]) -> bool {
    rank(code, helpers) == rank(code, &[helpers, wanted].concat())
}

fn subsets(pool: &[usize], size: usize) -> Vec<Vec<usize>> {
    if size == 0 {
        return vec![Vec::new()];
    }
    let ending_at = |last: usize| {
        subsets(&pool[..last], size - 1).into_iter().map(move |set| [set, vec![pool[last]]].concat())
    };
    (0..pool.len()).flat_map(ending_at).collect()
}

fn check(planner: &Planner, wanted: &[usize], unavailable: &[usize], costs: &[u64]) {
    let code = planner.code();
    let context = format!("wanted {wanted:?}, unavailable {unavailable:?}, {:?}", code.parity());
    let available = Vec::from_iter((0..code.n()).filter(|shard| !unavailable.contains(shard)));
    let as_set = |shards: &[usize]| ShardSet::from_iter(shards.iter().copied());
    let plan = planner.plan(&as_set(wanted), &as_set(unavailable), |shard| costs[shard]);
    assert_eq!(plan.is_ok(), spans(code, &available, wanted), "{context}");
    let Ok(plan) = plan else { return };
    assert!(plan.proven_minimal && spans(code, &plan.helpers, wanted), "{context}");
    assert!(plan.helpers.iter().all(|shard| available.contains(shard)), "{context}");

    let repair_sets = |size| subsets(&available, size).into_iter().filter(|set| spans(code, set, wanted));
    assert!(plan.helpers.is_empty() || repair_sets(plan.helpers.len() - 1).next().is_none(), "{context}");
    let read_as_they_are = Vec::from_iter(plan.helpers.iter().filter(|shard| wanted.contains(shard)));
    let rivals = repair_sets(plan.helpers.len())
        .filter(|set| read_as_they_are.iter().all(|shard| set.contains(shard)));
    let cost = |set: &[usize]| set.iter().map(|&shard| costs[shard]).sum::<u64>();
    assert_eq!(Some(cost(&plan.helpers)), rivals.map(|set| cost(&set)).min(), "{context}");
}

fn check_random_questions(planner: &Planner, rng: &mut Rng, rounds: usize, max_lost: usize) {
    let n = planner.code().n();
    for _ in 0..rounds {
        let (lost, asked) = (rng.usize(1..=max_lost), rng.usize(1..=3));
        let unavailable = rng.choose_multiple(0..n, lost);
        let wanted = if rng.bool() { unavailable.clone() } else { rng.choose_multiple(0..n, asked) };
        check(planner, &wanted, &unavailable, &Vec::from_iter((0..n).map(|_| rng.u64(..10))));
    }
}

#[test]
fn every_loss_of_a_short_code_gets_a_smallest_plan() {
    for spec in [
        "hamming:3",
        "hamming:4,5",
        "pg:2",
        "macdonald:4,3",
        "anticode-pairs:4,4",
        "rs:3,3",
        "lrc:4,2,2",
        "replica:3",
    ] {
        let planner = planner(spec);
        let shards = Vec::from_iter(0..planner.code().n());
        for lost in (1..=shards.len()).flat_map(|size| subsets(&shards, size)) {
            check(&planner, &lost, &lost, &[3, 1, 4, 1, 5, 9, 2, 6, 5, 3]);
        }
    }
}

#[test]
fn any_question_gets_the_cheapest_smallest_plan() {
    let mut rng = Rng::with_seed(1);
    for spec in ["hamming:4,5", "hamming:4,2", "macdonald:4,2", "pg:3", "pg-lines:3", "lrc:8,2,2"] {
        check_random_questions(&planner(spec), &mut rng, 30, 6);
    }
    for field in [Field::Gf2, Field::Gf3, Field::Gf5, Field::Gf7, Field::Gf256] {
        for _ in 0..40 {
            let (k, parities) = (rng.usize(1..=6), rng.usize(1..=5));
            check_random_questions(
                &Planner::new(random_code(&mut rng, field, k, k + parities)),
                &mut rng,
                6,
                parities,
            );
        }
    }
}

#[test]
fn long_codes_get_smallest_plans_from_their_checks() {
    let mut rng = Rng::with_seed(2);
    for spec in ["anticode-pairs:5,4", "subspace:5", "augmented:6"] {
        check_random_questions(&planner(spec), &mut rng, 4, 3);
    }
    for field in [Field::Gf2, Field::Gf3, Field::Gf5] {
        for _ in 0..4 {
            check_random_questions(&Planner::new(random_code(&mut rng, field, 4, 22)), &mut rng, 4, 3);
        }
    }
}

/// Shards that are never available make a short code long, and so put it through the other method.
#[test]
fn the_two_methods_agree() {
    let mut rng = Rng::with_seed(3);
    for field in [Field::Gf2, Field::Gf3, Field::Gf5] {
        for _ in 0..10 {
            let k = rng.usize(8..=15);
            let long = random_code(&mut rng, field, k, 22);
            let columns = long.parity().rows().flat_map(|row| row[..21 - k].to_vec()).collect();
            let short = Code::from_parity(&Matrix::new(field, k, 21 - k, columns).unwrap()).unwrap();
            let (long, short) = (Planner::new(long), Planner::new(short));
            for losses in [1, 2, 2, 2] {
                let lost = ShardSet::from_iter(rng.choose_multiple(0..21, losses));
                let size = |planner: &Planner, unavailable: &ShardSet| {
                    planner
                        .plan(&lost, unavailable, |_| 0)
                        .map(|plan| (plan.helpers.len(), plan.proven_minimal))
                };
                assert_eq!(size(&long, &lost.union(&ShardSet::from_iter([21]))), size(&short, &lost));
            }
        }
    }
}

#[test]
fn one_and_two_losses_are_proven_where_promised() {
    let mut rng = Rng::with_seed(4);
    let random = [
        (Field::Gf2, 31, 63),
        (Field::Gf2, 45, 63),
        (Field::Gf2, 16, 63),
        (Field::Gf3, 20, 40),
        (Field::Gf3, 52, 63),
    ];
    let random = random.map(|(field, k, n)| Planner::new(random_code(&mut rng, field, k, n)));
    let named = ["hamming:6", "hamming:9,4", "hamming:10", "simplex:6", "augmented:7", "pg:5"].map(planner);
    for planner in random.iter().chain(&named) {
        for lost in [vec![3], vec![1, planner.code().n() - 1]] {
            let set = ShardSet::from_iter(lost.iter().copied());
            let plan = planner.plan(&set, &set, |_| 0).unwrap();
            assert!(plan.proven_minimal, "[{}, {}] losing {lost:?}", planner.code().n(), planner.code().k());
            assert!(planner.code().n() > 63 || spans(planner.code(), &plan.helpers, &lost));
        }
    }
}

#[test]
fn past_its_budget_the_planner_still_gives_a_good_plan() {
    let (planner, lost) = (planner("pg:8"), [0, 9, 30, 71]);
    let set = ShardSet::from_iter(lost);
    let plan = planner.plan(&set, &set, |_| 0).unwrap();
    assert!(
        !plan.proven_minimal && plan.helpers.len() <= 4 * 8 && spans(planner.code(), &plan.helpers, &lost)
    );
}

#[test]
fn azures_code_survives_any_three_losses_and_repairs_data_from_six() {
    let planner = planner("lrc:12,2,2");
    let shards = Vec::from_iter(0..16);
    assert!(subsets(&shards, 3).into_iter().all(|lost| planner.code().survives(&lost.into_iter().collect())));
    for lost in (0..12).map(|shard| ShardSet::from_iter([shard])) {
        assert_eq!(planner.plan(&lost, &lost, |_| 0).unwrap().helpers.len(), 6);
    }
}

#[test]
fn surviving_one_more_loss_means_any_one() {
    let planner = planner("hamming:4,5");
    let (code, shards) = (planner.code(), Vec::from_iter(0..10));
    for lost in (0..=5).flat_map(|size| subsets(&shards, size)) {
        let without =
            |extra: usize| Vec::from_iter((0..10).filter(|shard| *shard != extra && !lost.contains(shard)));
        let expected = (0..10).all(|extra| rank(code, &without(extra)) == code.k());
        assert_eq!(code.survives_one_more(&lost.iter().copied().collect()), expected, "{lost:?}");
    }
}

#[test]
fn answers_are_cached() {
    let (planner, lost) = (planner("pg:4"), ShardSet::from_iter([2, 5]));
    assert!(planner.cached(&lost, &lost).is_none());
    planner.plan(&lost, &lost, |_| 0).unwrap();
    assert!(planner.cached(&lost, &lost).is_some());
}

#[test]
fn a_layout_that_survives_any_one_zone_is_found_whenever_there_is_one() {
    let mut rng = Rng::with_seed(5);
    for _ in 0..200 {
        let (k, capacities) = (rng.usize(2..=5), [(); 3].map(|()| rng.usize(1..=4)));
        let code = random_code(&mut rng, Field::Gf2, k, 7);
        let is_safe = |zone_of: &dyn Fn(usize) -> Option<usize>| {
            let members = |zone| ShardSet::from_iter((0..7).filter(|&shard| zone_of(shard) == Some(zone)));
            (0..3).all(|zone| members(zone).len() <= capacities[zone] && code.survives(&members(zone)))
        };
        let exists =
            (0..3usize.pow(7)).any(|digits| is_safe(&|shard| Some(digits / 3usize.pow(shard as u32) % 3)));
        let layout = code.partition(&capacities);
        assert!(is_safe(&|shard| layout[shard]));
        assert_eq!(layout.iter().all(Option::is_some), exists, "{capacities:?} for {:?}", code.parity());
    }
}
