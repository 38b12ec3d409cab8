//! The kernels on one core, beside ISA-L (if `libisal.so.2` is installed), rusty_erasure and MD5.
#![allow(unsafe_code)]

use std::hint::black_box;
use std::time::{Duration, Instant};

use fano_codes::{Code, Planner, ShardSet, Spec, Tier, Transform};

const CELL_BYTES: usize = 64 << 10;
/// The contenders take turns, so that a change in the machine's speed hits them all.
const TURNS: usize = 15;
const TURN: Duration = Duration::from_millis(20);

type Contender<'a> = Box<dyn FnMut(&[&[u8]], &mut [&mut [u8]]) + 'a>;

fn main() {
    let tier =
        std::env::var("FANO_KERNELS").map_or(Ok(Tier::current()), |name| name.parse()).expect("FANO_KERNELS");
    // SAFETY: loading ISA-L runs nothing but its choice of kernels.
    let isal = unsafe { libloading::Library::new("libisal.so.2") }.ok();
    println!("GB/s of data for encoding, and of output for a rebuild; {tier}, cells of {CELL_BYTES} bytes\n");
    println!("{:24} {:>8} {:>8} {:>14} {:>10}", "", "Fano", "ISA-L", "rusty_erasure", "to ISA-L");
    for spec in ["hamming:4,5", "pg:4", "macdonald:4,2", "rs:6,2", "rs:6,4", "rs:11,5"] {
        let (code, lost) = (build(spec), ShardSet::from_iter([0]));
        let rebuild =
            Planner::new(code.clone()).plan(&lost, &lost, |_| 0).expect("one loss is survived").transform;
        for (work, transform, cells) in [("encode", code.encoder(), code.k()), ("rebuild", rebuild, 1)] {
            let (k, outputs) = (code.k(), transform.outputs().len());
            let matrix = rusty_erasure::Matrix::cauchy(k, outputs).expect("the size is allowed");
            let theirs = isal.as_ref().map(|library| with_isal(library, k, matrix.parity_bytes()));
            let coder = rusty_erasure::coder(matrix).expect("the matrix is valid");
            let rusty: Contender =
                Box::new(|inputs, outputs| coder.encode(inputs, outputs).expect("the cells fit"));
            let mut contenders =
                Vec::from_iter([with_fano(tier, &transform), rusty].into_iter().chain(theirs));
            let rates = race(&mut contenders, k, outputs, CELL_BYTES, cells);
            let [isal, ratio] = [rates.get(2).copied(), rates.get(2).map(|isal| rates[0] / isal)]
                .map(|figure| figure.map_or("-".into(), |figure| format!("{figure:.2}")));
            println!(
                "{:24} {:8.2} {isal:>8} {:14.2} {ratio:>10}",
                format!("{spec} {work}"),
                rates[0],
                rates[1]
            );
        }
    }
    println!("\n{:24} {:>8} {:>8} {:>10}", "", "Fano", "MD5", "to MD5");
    for spec in ["pg:3", "pg:5", "pg:7"] {
        let (code, encoder) = (build(spec), build(spec).encoder());
        let md5: Contender =
            Box::new(|inputs, _| inputs.iter().for_each(|cell| _ = black_box(fast_md5::digest(cell))));
        let (k, parity_bytes) = (code.k(), encoder.cell_bytes(code.k(), CELL_BYTES));
        let rates = race(&mut [with_fano(tier, &encoder), md5], k, code.n() - k, parity_bytes, k);
        println!(
            "{:24} {:8.2} {:8.2} {:10.2}",
            format!("{spec} encode"),
            rates[0],
            rates[1],
            rates[0] / rates[1]
        );
    }
}

fn build(spec: &str) -> Code {
    spec.parse::<Spec>().expect("the spec is valid").build()
}

fn with_fano(tier: Tier, transform: &Transform) -> Contender<'_> {
    Box::new(move |inputs, outputs| {
        transform.apply_with(tier, CELL_BYTES, &inputs[..transform.inputs().len()], outputs)
    })
}

fn with_isal<'a>(library: &'a libloading::Library, k: usize, coefficients: &[u8]) -> Contender<'a> {
    type InitTables = unsafe extern "C" fn(i32, i32, *const u8, *mut u8);
    type Encode = unsafe extern "C" fn(i32, i32, i32, *const u8, *const *const u8, *const *mut u8);
    let (mut tables, rows) = (vec![0; 32 * coefficients.len()], coefficients.len() / k);
    // SAFETY: these are the signatures in erasure_code.h, and a coefficient takes 32 bytes of table.
    let encode = unsafe {
        library.get::<InitTables>("ec_init_tables").expect("ISA-L has it")(
            k as i32,
            rows as i32,
            coefficients.as_ptr(),
            tables.as_mut_ptr(),
        );
        library.get::<Encode>("ec_encode_data").expect("ISA-L has it")
    };
    Box::new(move |inputs, outputs| {
        let inputs = Vec::from_iter(inputs.iter().map(|cell| cell.as_ptr()));
        let outputs = Vec::from_iter(outputs.iter_mut().map(|cell| cell.as_mut_ptr()));
        // SAFETY: `race` passes k inputs and a whole cell for each row.
        unsafe {
            encode(
                CELL_BYTES as i32,
                k as i32,
                rows as i32,
                tables.as_ptr(),
                inputs.as_ptr(),
                outputs.as_ptr(),
            )
        }
    })
}

/// Each contender's median GB/s on the same buffers, counting `cells` cells a call.
fn race(
    contenders: &mut [Contender],
    inputs: usize,
    outputs: usize,
    output_bytes: usize,
    cells: usize,
) -> Vec<f64> {
    // Aligned, and a few cache lines apart so that they do not all compete for the same sets of the cache.
    let stride = output_bytes.next_multiple_of(4096) + 5 * 64;
    let mut memory = vec![0; (inputs + outputs + 1) * stride];
    fastrand::fill(&mut memory);
    let start = memory.as_ptr().align_offset(64);
    let mut buffers = memory[start..].chunks_mut(stride);
    let inputs = Vec::from_iter(buffers.by_ref().take(inputs).map(|buffer| &buffer[..CELL_BYTES]));
    let mut outputs = Vec::from_iter(buffers.take(outputs).map(|buffer| &mut buffer[..output_bytes]));

    let mut rates = vec![Vec::new(); contenders.len()];
    for turn in (0..contenders.len()).cycle().take(TURNS * contenders.len()) {
        let (started, mut calls) = (Instant::now(), 0);
        while started.elapsed() < TURN {
            contenders[turn](black_box(&inputs), black_box(&mut outputs));
            calls += 1;
        }
        rates[turn].push((calls * cells * CELL_BYTES) as f64 / started.elapsed().as_nanos() as f64);
    }
    rates.iter_mut().map(|rates| *rates.select_nth_unstable_by(TURNS / 2, f64::total_cmp).1).collect()
}
