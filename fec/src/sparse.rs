//! Sparse binary matrices.

/// A matrix kept as the columns of the ones in each row.
#[derive(Debug)]
pub(crate) struct Sparse {
    /// Where each row starts in `columns`, and where the last one ends.
    bounds: Vec<u32>,
    columns: Vec<u32>,
}

impl Sparse {
    pub(crate) fn with_capacity(rows: usize, ones: usize) -> Self {
        let mut bounds = Vec::with_capacity(rows + 1);
        bounds.push(0);
        Self {
            bounds,
            columns: Vec::with_capacity(ones),
        }
    }

    /// Adds a one to the unfinished row.
    #[inline]
    pub(crate) fn push(&mut self, column: u32) {
        self.columns.push(column);
    }

    #[inline]
    pub(crate) fn end_row(&mut self) {
        self.bounds.push(self.columns.len() as u32);
    }

    /// Adds the rows of `other`.
    pub(crate) fn append(&mut self, other: &Self) {
        let offset = self.columns.len() as u32;
        self.bounds
            .extend(other.bounds[1..].iter().map(|bound| offset + bound));
        self.columns.extend_from_slice(&other.columns);
    }

    pub(crate) fn memory(&self) -> usize {
        (self.bounds.capacity() + self.columns.capacity()) * size_of::<u32>()
    }

    pub(crate) fn len(&self) -> u32 {
        self.bounds.len() as u32 - 1
    }

    #[inline]
    pub(crate) fn row(&self, row: u32) -> &[u32] {
        &self.columns[self.bounds[row as usize] as usize..self.bounds[row as usize + 1] as usize]
    }

    /// The rows of the ones in each column, of which there are `width`.
    pub(crate) fn transposed(&self, width: u32) -> Self {
        let mut bounds = vec![0; width as usize + 1];
        self.columns
            .iter()
            .for_each(|&column| bounds[column as usize] += 1);
        let mut end = 0;
        for bound in &mut bounds {
            end += *bound;
            *bound = end;
        }
        // Filling each column from its end leaves its bound at its start.
        let mut rows = vec![0; self.columns.len()];
        for row in (0..self.len()).rev() {
            for &column in self.row(row) {
                bounds[column as usize] -= 1;
                rows[bounds[column as usize] as usize] = row;
            }
        }
        Self {
            bounds,
            columns: rows,
        }
    }
}
