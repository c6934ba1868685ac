//! Dense binary matrices.

/// Rows of bits, each a whole number of words.
#[derive(Clone, Debug)]
pub(crate) struct BitRows {
    width: usize,
    words: Vec<u64>,
}

impl BitRows {
    pub(super) fn zero(rows: usize, bits: usize) -> Self {
        let width = bits.div_ceil(64).max(1);
        Self {
            width,
            words: vec![0; rows * width],
        }
    }

    pub(super) fn identity(size: usize) -> Self {
        let mut identity = Self::zero(size, size);
        (0..size).for_each(|row| flip(identity.row_mut(row as u32), row));
        identity
    }

    /// The words in a row.
    pub(crate) fn width(&self) -> usize {
        self.width
    }

    pub(crate) fn memory(&self) -> usize {
        size_of_val(&self.words[..])
    }

    #[inline]
    pub(crate) fn row(&self, row: u32) -> &[u64] {
        &self.words[row as usize * self.width..][..self.width]
    }

    pub(super) fn row_mut(&mut self, row: u32) -> &mut [u64] {
        &mut self.words[row as usize * self.width..][..self.width]
    }

    pub(super) fn rows_mut(&mut self) -> impl Iterator<Item = &mut [u64]> {
        self.words.chunks_exact_mut(self.width)
    }

    /// Sets `sum` to the XOR of these rows.
    #[inline]
    pub(crate) fn sum(&self, rows: &[u32], sum: &mut [u64]) {
        for (word, sum) in sum.iter_mut().enumerate() {
            *sum = self.word_sum(rows, word);
        }
    }

    /// Sets a row to the XOR of the others among `rows`, which include it.
    #[inline]
    pub(super) fn solve(&mut self, row: u32, rows: &[u32]) {
        for word in 0..self.width {
            self.words[row as usize * self.width + word] ^= self.word_sum(rows, word);
        }
    }

    #[inline]
    fn word_sum(&self, rows: &[u32], word: usize) -> u64 {
        rows.iter().fold(0, |sum, &row| {
            sum ^ self.words[row as usize * self.width + word]
        })
    }
}

pub(super) fn flip(words: &mut [u64], bit: usize) {
    words[bit / 64] ^= 1 << (bit % 64);
}

/// The positions of the set bits.
pub(super) fn ones(words: &[u64]) -> impl Iterator<Item = u32> {
    (0..).zip(words).flat_map(|(index, &word): (u32, _)| {
        let mut rest = word;
        std::iter::from_fn(move || {
            let bit = (rest != 0).then(|| rest.trailing_zeros())?;
            rest &= rest - 1;
            Some(index * 64 + bit)
        })
    })
}
