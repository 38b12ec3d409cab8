//! How long a plan takes that is not cached, for the codes of up to 21 shards.

use std::time::{Duration, Instant};

use fano_codes::{Planner, ShardSet, Spec};

const SPECS: [&str; 12] = [
    "hamming:4,5",
    "hamming:4",
    "hamming:5,10",
    "macdonald:5,4",
    "anticode-pairs:5,5",
    "pg:3",
    "pg:4",
    "pg-lines:4",
    "rs:11,10",
    "lrc:12,2,2",
    "lrc:12,4,5",
    "lrc:18,1,2",
];
const PATTERNS_FOR_EACH_SIZE: usize = 60;

fn main() {
    let mut rng = fastrand::Rng::with_seed(1);
    println!("{:20} {:>10} {:>10}", "code", "mean", "worst");
    for spec in SPECS {
        let code = spec.parse::<Spec>().expect("the spec is valid").build();
        let mut times = Vec::new();
        for losses in (1..=code.n() - code.k()).flat_map(|losses| [losses; PATTERNS_FOR_EACH_SIZE]) {
            let lost = ShardSet::from_iter(rng.choose_multiple(0..code.n(), losses));
            let time = |_| {
                let (planner, started) = (Planner::new(code.clone()), Instant::now());
                _ = std::hint::black_box(planner.plan(&lost, &lost, |_| 0));
                started.elapsed()
            };
            // The least of three, so that the worst case is the planner's and not the scheduler's.
            times.extend((0..3).map(time).min());
        }
        let mean = times.iter().sum::<Duration>() / times.len() as u32;
        println!("{spec:20} {mean:>10.1?} {:>10.1?}", times.iter().max().expect("there are patterns"));
    }
}
