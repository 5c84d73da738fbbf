//! What the benchmarks and the soak share.

pub mod issuer;
pub mod memory;
pub mod wallets;

/// The value below which `fraction` of `samples` lie.
pub fn quantile(samples: &[f64], fraction: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((sorted.len() - 1) as f64 * fraction).round() as usize]
}

pub fn median(samples: &[f64]) -> f64 {
    quantile(samples, 0.5)
}

/// The median of round-by-round ratios, in which the machine's drift cancels out.
pub fn ratio(above: &[f64], below: &[f64]) -> f64 {
    let ratios: Vec<f64> = above.iter().zip(below).map(|(a, b)| a / b).collect();
    median(&ratios)
}

pub fn report_target(
    work: &str,
    measured: f64,
    target: impl std::ops::RangeBounds<f64> + std::fmt::Debug,
) {
    let outcome = if target.contains(&measured) {
        "met"
    } else {
        "MISSED"
    };
    println!("  => {work}: {measured:.2} (target {target:?}, {outcome})");
}
