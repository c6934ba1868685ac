//! Solving the dense equations for the terms that the binary ones left free.

use super::bits::BitRows;
use crate::{generator::DenseEquations, gf256};

/// Eight bit planes: one field element for each of 64 terms.
type Planes = [u64; 8];

/// For each of the `free` terms, its coefficients: first of the `terms` terms, then of the values
/// that the dense equations have when all terms are zero.
///
/// The error is how many of the free terms, at least, the equations leave undetermined.
pub(super) fn solve(
    equations: &DenseEquations,
    columns: &BitRows,
    terms: usize,
    free: &[u32],
) -> Result<Vec<Vec<u8>>, usize> {
    if free.is_empty() {
        return Ok(Vec::new());
    }
    if free.len() > equations.last.len() {
        return Err(free.len() - equations.last.len());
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
                add(&mut sums[usize::from(equation)], &running);
            }
        }
        for (equation, (row, mut sum)) in rows.iter_mut().zip(sums).enumerate() {
            sum[0] ^= columns.row((equations.pairs.len() + equation) as u32)[word];
            let (mut coefficient, mut multiple) = (equations.last[equation], running);
            while coefficient != 0 {
                if coefficient & 1 == 1 {
                    add(&mut sum, &multiple);
                }
                (coefficient, multiple) = (coefficient >> 1, double(multiple));
            }
            for (byte, entries) in row[word * 64..terms].chunks_mut(8).take(8).enumerate() {
                entries.copy_from_slice(&elements(&sum, byte)[..entries.len()]);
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

fn add(sum: &mut Planes, other: &Planes) {
    sum.iter_mut()
        .zip(other)
        .for_each(|(sum, other)| *sum ^= other);
}

/// The eight elements whose bits are in one byte of each plane.
fn elements(planes: &Planes, byte: usize) -> [u8; 8] {
    const ONES: u64 = u64::MAX / 0xff;
    let spread = |plane: u64| {
        // Byte `i` keeps bit `i`, and the addition carries that to the byte's top.
        let kept = ((plane >> (8 * byte) & 0xff) * ONES) & 0x8040_2010_0804_0201;
        (kept + 0x7f * ONES) >> 7 & ONES
    };
    planes
        .iter()
        .rev()
        .fold(0, |high, &plane| high << 1 | spread(plane))
        .to_le_bytes()
}
