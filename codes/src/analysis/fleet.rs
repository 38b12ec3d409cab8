//! Which code suits a given set of machines and disks.

use crate::{Code, Spec};

/// Wider stripes save little more space, and make every repair and every small stripe dearer.
const MAX_DATA_SHARDS: usize = 12;
/// The codes with cheap repair that are chosen where they fit, least space first.
const PREFERRED: [&str; 8] =
    ["hamming:4", "hamming:4,5", "hamming:3", "pg:4", "hamming:3,1", "pg:3", "pg:2", "macdonald:4,2"];

/// The disks of a store, by the machine or zone that they fail with.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Fleet {
    /// How many disks each machine has, most first.
    machines: Vec<usize>,
}

/// What a store can still do after a loss.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Service {
    Nothing,
    Reads,
    ReadsAndWrites,
}

/// How a code does on a fleet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fit {
    pub without_a_disk: Service,
    /// `None` if there is only one machine.
    pub without_a_machine: Option<Service>,
}

impl Fleet {
    /// `machines` are the numbers of their disks.
    pub fn new(machines: impl IntoIterator<Item = usize>) -> Self {
        let mut machines = Vec::from_iter(machines.into_iter().filter(|&disks| disks > 0));
        machines.sort_unstable_by(|a, b| b.cmp(a));
        Self { machines }
    }

    pub fn disks(&self) -> usize {
        self.machines.iter().sum()
    }

    pub fn machines(&self) -> usize {
        self.machines.len()
    }

    /// How many lost disks to plan for, if nobody says.
    pub fn usual_tolerance(&self) -> usize {
        match (self.disks(), self.machines()) {
            (4.., _) | (_, 3..) => 2,
            (2.., _) => 1,
            _ => 0,
        }
    }

    /// `None` if the code has more shards than there are disks.
    pub fn fit(&self, code: &Code) -> Option<Fit> {
        let service = |is_readable: bool, lost_disks: usize| match is_readable {
            true if code.shards_to_leave_out(self.disks() - lost_disks).is_some() => Service::ReadsAndWrites,
            true => Service::Reads,
            false => Service::Nothing,
        };
        (code.n() <= self.disks()).then(|| Fit {
            without_a_disk: service(code.survives_one_more(&Default::default()), 1),
            without_a_machine: (self.machines() > 1).then(|| {
                service(code.partition(&self.machines).iter().all(Option::is_some), self.machines[0])
            }),
        })
    }

    /// The code for a store that must survive the loss of any `tolerate` disks, or `None` if it has too few.
    ///
    /// What goes on without a machine counts first, and then what goes on without a disk. Among equals a preferred
    /// code wins, if it takes less space than replication would, and one that leaves a disk to repair onto. Otherwise
    /// the least space does.
    pub fn choose(&self, tolerate: usize) -> Option<Spec> {
        let parse = |name: &str| name.parse().ok().map(|spec: Spec| (spec.build(), spec));
        if tolerate == 0 && self.machines() == 1 {
            return parse("replica:1").map(|(_, spec)| spec);
        }
        let suits = |(code, _): &(Code, Spec)| {
            code.n() <= self.disks()
                && code.stored_overhead() < (tolerate + 1) as f64
                && super::Durability::of(code).distance().at_least > tolerate
        };
        let mut preferred = Vec::from_iter(PREFERRED.into_iter().filter_map(parse).filter(suits));
        preferred.sort_by_key(|(code, _)| code.n() == self.disks());

        let mut best = None;
        for (code, spec) in
            preferred.into_iter().chain(self.baselines(tolerate).filter_map(|name| parse(&name)))
        {
            let Some(fit) = self.fit(&code) else { continue };
            if fit.is_ideal() {
                return Some(spec);
            }
            if best.as_ref().is_none_or(|(other, _)| fit.beats(other)) {
                best = Some((fit, spec));
            }
        }
        best.map(|(_, spec)| spec)
    }

    /// The codes that survive any loss of as many shards as they have parities, least space first.
    fn baselines(&self, tolerate: usize) -> impl Iterator<Item = String> {
        let parities = tolerate.max(1)..=tolerate.max(MAX_DATA_SHARDS).min(self.disks());
        let shapes = parities.flat_map(|parities| (1..=MAX_DATA_SHARDS).map(move |data| (data, parities)));
        let mut shapes = Vec::from_iter(shapes.filter(|(data, parities)| data + parities <= self.disks()));
        shapes.sort_by(|(a_data, a_parities), (b_data, b_parities)| {
            (a_parities * b_data).cmp(&(b_parities * a_data))
        });
        shapes.into_iter().map(|shape| match shape {
            (1, parities) => format!("replica:{}", parities + 1),
            (data, 1) => format!("parity:{data}"),
            (data, parities) => format!("rs:{data},{parities}"),
        })
    }

    /// What [`Fleet::choose`] would take, if that is worth a change from `current`.
    pub fn improve_on(&self, current: &Code, tolerate: usize) -> Option<Spec> {
        let spec = self.choose(tolerate)?;
        let code = spec.build();
        let Some(old) = self.fit(current) else { return Some(spec) };
        let new = self.fit(&code)?;
        let is_too_weak = super::Durability::of(current).distance().at_least <= tolerate;
        let is_smaller = code.stored_overhead() < current.stored_overhead() && !old.beats(&new);
        (is_too_weak || new.beats(&old) || is_smaller).then_some(spec)
    }
}

impl Fit {
    pub fn is_ideal(&self) -> bool {
        self.without_a_machine.unwrap_or(self.without_a_disk) == Service::ReadsAndWrites
    }

    fn beats(&self, other: &Self) -> bool {
        (self.without_a_machine, self.without_a_disk) > (other.without_a_machine, other.without_a_disk)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn code(spec: &str) -> Code {
        spec.parse::<Spec>().unwrap().build()
    }

    #[test]
    fn the_choice_for_some_common_fleets() {
        for (machines, tolerate, expected) in [
            (&[1][..], None, Some("replica:1")),
            (&[1], Some(1), None),
            (&[2], None, Some("replica:2")),
            (&[3], None, Some("replica:2")),
            (&[3], Some(2), Some("replica:3")),
            (&[4], None, Some("rs:2,2")),
            (&[4], Some(0), Some("replica:1")),
            (&[4], Some(1), Some("parity:2")),
            (&[4], Some(4), None),
            (&[5], None, Some("rs:3,2")),
            (&[6], None, Some("hamming:3,1")),
            (&[8], None, Some("hamming:3")),
            (&[8], Some(3), Some("pg:2")),
            (&[12], None, Some("hamming:4,5")),
            (&[12], Some(5), Some("macdonald:4,2")),
            (&[16], None, Some("hamming:4")),
            (&[24], Some(4), Some("pg:4")),
            (&[1, 1, 1], None, Some("replica:3")),
            (&[2, 2, 2], None, Some("hamming:3,1")),
            (&[4, 4, 4], None, Some("hamming:4,5")),
        ] {
            let fleet = Fleet::new(machines.iter().copied());
            let chosen =
                fleet.choose(tolerate.unwrap_or(fleet.usual_tolerance())).map(|spec| spec.to_string());
            assert_eq!(chosen.as_deref(), expected, "{machines:?} {tolerate:?}");
        }
    }

    #[test]
    fn any_three_machines_get_a_code_that_reads_and_writes_without_one() {
        let sizes = [1, 2, 3, 4, 7, 12];
        for (a, b, c) in sizes.iter().flat_map(|&a| sizes.iter().flat_map(move |&b| sizes.map(|c| (a, b, c))))
        {
            let fleet = Fleet::new([a, b, c]);
            let code = fleet.choose(2).unwrap().build();
            assert_eq!(
                fleet.fit(&code).unwrap().without_a_machine,
                Some(Service::ReadsAndWrites),
                "{fleet:?}"
            );
            assert!(crate::analysis::Durability::of(&code).distance().at_least > 2, "{fleet:?}");
            assert!(fleet.improve_on(&code, 2).is_none(), "{fleet:?}");
        }
    }

    #[test]
    fn what_goes_on_without_a_machine() {
        for (machines, spec, service) in [
            ([2, 2, 2], "rs:3,3", Service::ReadsAndWrites),
            ([2, 2, 2], "rs:4,2", Service::Reads),
            ([3, 3, 3], "rs:6,2", Service::Nothing),
        ] {
            assert_eq!(
                Fleet::new(machines).fit(&code(spec)).unwrap().without_a_machine,
                Some(service),
                "{spec}"
            );
        }
    }

    #[test]
    fn a_code_is_better_if_it_is_safer_or_smaller() {
        for (disks, current, better) in [
            (4, "replica:1", Some("rs:2,2")),
            (4, "hamming:4,5", Some("rs:2,2")),
            (8, "rs:2,2", Some("hamming:3")),
            (8, "rs:6,2", None),
            (12, "hamming:4,5", None),
        ] {
            let found = Fleet::new([disks]).improve_on(&code(current), 2).map(|spec| spec.to_string());
            assert_eq!(found.as_deref(), better, "{current} on {disks}");
        }
    }
}
