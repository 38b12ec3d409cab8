//! Settles the code for new objects. It stays what it was unless a flag asks for another, so that a restart with a disk
//! more or less changes nothing by surprise.

use anyhow::{Context, Result, ensure};
use fano_codes::Spec;
use fano_codes::analysis::{Durability, Fleet};

use super::Arguments;
use super::layout::Layout;
use crate::output::count;

pub fn check_flags(arguments: &Arguments) -> Result<()> {
    if let (Some(spec), Some(wanted)) = (&arguments.code, arguments.tolerate) {
        let survived = tolerance(spec);
        ensure!(
            survived >= wanted.into(),
            "{spec} survives {}, not the {wanted} of --tolerate; leave one of the two flags out",
            count(survived, "lost disk")
        );
    }
    Ok(())
}

/// Notes the choice in the layout.
pub fn choose(arguments: &Arguments, layout: &mut Layout, fleet: &Fleet) -> Result<Spec> {
    if let Some(spec) = unchanged(arguments, layout) {
        return Ok(spec);
    }
    let (disks, tolerate) = (fleet.disks(), arguments.tolerate.map(usize::from).or(layout.tolerate));
    let spec = match &arguments.code {
        Some(spec) => {
            let needed = spec.build().n();
            ensure!(
                needed <= disks,
                "{spec} needs {needed} folders, and the store has {disks}; add some, or leave --code out"
            );
            spec.clone()
        }
        None => {
            let tolerate = tolerate.unwrap_or(fleet.usual_tolerance());
            fleet.choose(tolerate).with_context(|| {
                format!(
                    "surviving {} takes {} folders, and the store has {disks}; add some, or lower --tolerate",
                    count(tolerate, "lost disk"),
                    tolerate + 1
                )
            })?
        }
    };
    (layout.code, layout.tolerate) = (Some(spec.to_string()), tolerate);
    Ok(spec)
}

/// The code of the last start, unless the flags ask for another.
pub fn unchanged(arguments: &Arguments, layout: &Layout) -> Option<Spec> {
    let is_asked_for = match (&arguments.code, arguments.tolerate) {
        (Some(spec), _) => layout.code == Some(spec.to_string()),
        (None, Some(disks)) => layout.tolerate == Some(disks.into()),
        (None, None) => true,
    };
    layout.spec().filter(|_| is_asked_for)
}

/// How many lost disks the code survives.
pub fn tolerance(spec: &Spec) -> usize {
    Durability::of(&spec.build()).distance().at_least - 1
}
