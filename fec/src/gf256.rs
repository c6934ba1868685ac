//! The field of RFC 6330 §5.7, for coefficients. Symbols are multiplied in the kernels.

/// x⁸ + x⁴ + x³ + x² + 1, less its top term.
pub(crate) const POLYNOMIAL: u8 = 0x1d;

/// `PRODUCTS[a][b]` is `a` times `b`.
pub(crate) static PRODUCTS: [[u8; 256]; 256] = {
    let mut table = [[0; 256]; 256];
    let mut a = 1;
    while a < 256 {
        let mut b = 1;
        while b < 256 {
            table[a][b] = double(table[a][b / 2]) ^ (a * (b % 2)) as u8;
            b += 1;
        }
        a += 1;
    }
    table
};

/// Multiplies by the generator α.
pub(crate) const fn double(a: u8) -> u8 {
    (a << 1) ^ ((a >> 7) * POLYNOMIAL)
}

pub(crate) const fn mul(a: u8, b: u8) -> u8 {
    PRODUCTS[a as usize][b as usize]
}

/// Divides `row` by its entry at `pivot`, which is not zero.
pub(crate) fn normalise(row: &mut [u8], pivot: usize) {
    let inverse = PRODUCTS[usize::from(row[pivot])]
        .iter()
        .position(|&product| product == 1);
    let times = &PRODUCTS[inverse.expect("a pivot is not zero")];
    row.iter_mut()
        .for_each(|entry| *entry = times[usize::from(*entry)]);
}

/// Clears the entry of `row` at `pivot` with a multiple of `unit`, which has a one there.
pub(crate) fn eliminate(row: &mut [u8], unit: &[u8], pivot: usize) {
    if row[pivot] != 0 {
        let times = &PRODUCTS[usize::from(row[pivot])];
        row.iter_mut()
            .zip(unit)
            .for_each(|(entry, &other)| *entry ^= times[usize::from(other)]);
    }
}

/// Each coefficient times the 16 values of a low nibble, and of a high one, for byte shuffles.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(crate) static NIBBLE_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let mut table = [[[0; 16]; 2]; 256];
    let mut entry = 0;
    while entry < 256 * 16 {
        let (coefficient, nibble) = (entry / 16, entry % 16);
        table[coefficient][0][nibble] = PRODUCTS[coefficient][nibble];
        table[coefficient][1][nibble] = PRODUCTS[coefficient][nibble << 4];
        entry += 1;
    }
    table
};
