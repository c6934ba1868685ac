//! Solving the dense equations for the terms that the binary ones left free.

use super::bits::BitRows;
use crate::{generator::DenseEquations, gf256};

/// Eight bit planes: one field element for each of 64 terms.
type Planes = [u64; 8];

/// For each of the `free` terms, its coefficients: first of the `terms` terms, then of the values
/// that the dense equations have when all terms are zero.
///
/// The error is the number of free terms that the equations leave undetermined.
pub(super) fn solve(
    equations: &DenseEquations,
    columns: &BitRows,
    terms: usize,
    free: &[u32],
) -> Result<Vec<Vec<u8>>, usize> {
    if free.is_empty() {
        return Ok(Vec::new());
    }
    let mut rows = coefficients(equations, columns, terms);
    let mut solved = 0;
    for term in free.iter().map(|&term| term as usize) {
        let Some(found) = (solved..rows.len()).find(|&row| rows[row][term] != 0) else {
            continue;
        };
        let mut unit = rows.swap_remove(found);
        gf256::normalise(&mut unit, term);
        rows.iter_mut()
            .for_each(|row| gf256::eliminate(row, &unit, term));
        rows.insert(solved, unit);
        solved += 1;
    }
    if solved < free.len() {
        return Err(free.len() - solved);
    }
    rows.truncate(solved);
    rows.iter_mut()
        .zip(free)
        .for_each(|(row, &term)| row[term as usize] = 0);
    Ok(rows)
}

/// The equations over the terms, each followed by a row of the identity matrix.
fn coefficients(equations: &DenseEquations, columns: &BitRows, terms: usize) -> Vec<Vec<u8>> {
    let count = equations.last.len();
    let mut rows = vec![vec![0; terms + count]; count];
    for word in 0..columns.width() {
        let mut sums = vec![Planes::default(); count];
        let mut running = Planes::default();
        for (column, pair) in (0..).zip(&equations.pairs) {
            if equations.doubling {
                running = double(running);
            }
            running[0] ^= columns.row(column)[word];
            for &equation in pair {
                let sum = &mut sums[usize::from(equation)];
                *sum = std::array::from_fn(|plane| sum[plane] ^ running[plane]);
            }
        }
        for (equation, (row, mut sum)) in rows.iter_mut().zip(sums).enumerate() {
            sum[0] ^= columns.row((equations.pairs.len() + equation) as u32)[word];
            for (bit, entry) in row[..terms].iter_mut().skip(word * 64).take(64).enumerate() {
                *entry = element(&sum, bit)
                    ^ gf256::mul(equations.last[equation], element(&running, bit));
            }
            row[terms + equation] = 1;
        }
    }
    rows
}

fn double(planes: Planes) -> Planes {
    std::array::from_fn(|plane| {
        let shifted = if plane == 0 { 0 } else { planes[plane - 1] };
        shifted ^ (planes[7] * u64::from(gf256::POLYNOMIAL >> plane & 1))
    })
}

fn element(planes: &Planes, bit: usize) -> u8 {
    planes
        .iter()
        .rev()
        .fold(0, |high, plane| high << 1 | (plane >> bit & 1) as u8)
}
