//! Putting the sparse equations in triangular order.

use std::collections::BinaryHeap;

use crate::sparse::Sparse;

/// An order in which each equation gives one new column, once the inactive columns are known.
#[derive(Debug)]
pub(super) struct Peeling {
    /// Each equation, with the column it gives.
    pub(super) pivots: Vec<(u32, u32)>,
    pub(super) inactive: Vec<u32>,
    /// The equations that give no column: they say something about the inactive ones alone.
    pub(super) leftover: Vec<u32>,
}

/// What an equation still holds of the columns that are neither given nor inactive.
#[derive(Clone, Copy, Default)]
struct Unknowns {
    count: u32,
    /// The XOR of their numbers, which is the column itself when one is left.
    sum: u32,
}

struct Peeler<'a> {
    rows: &'a Sparse,
    by_column: Sparse,
    unknowns: Vec<Unknowns>,
    open: Vec<bool>,
    /// Equations that came down to one unknown, and to two.
    singles: Stack,
    doubles: Stack,
    components: Components,
}

/// The first phase of RFC 6330 §5.4.2.2, on the structure alone. Columns from `peelable` on start
/// inactive. Gives up if more than `most_inactive` columns would be.
pub(super) fn peel(
    rows: &Sparse,
    columns: u32,
    peelable: u32,
    most_inactive: usize,
) -> Option<Peeling> {
    let mut peeler = Peeler::new(rows, columns, peelable);
    let mut pivots = Vec::with_capacity(peelable as usize);
    let mut inactive: Vec<u32> = (peelable..columns).collect();
    let mut used = vec![false; rows.len() as usize];
    while pivots.len() + inactive.len() < columns as usize {
        if let Some(row) = peeler.singles.pop() {
            if let Unknowns {
                count: 1,
                sum: column,
            } = peeler.unknowns[row as usize]
            {
                pivots.push((row, column));
                used[row as usize] = true;
                peeler.close(column);
            }
        } else if inactive.len() < most_inactive {
            let column = peeler.best_to_inactivate();
            inactive.push(column);
            peeler.close(column);
        } else {
            return None;
        }
    }
    let leftover = (0..rows.len()).filter(|&row| !used[row as usize]).collect();
    Some(Peeling {
        pivots,
        inactive,
        leftover,
    })
}

impl<'a> Peeler<'a> {
    fn new(rows: &'a Sparse, columns: u32, peelable: u32) -> Self {
        let by_column = rows.transposed(columns);
        let (mut singles, mut doubles) = (Stack::new(rows.len()), Stack::new(rows.len()));
        let unknowns = (0..rows.len())
            .map(|row| {
                let mut unknowns = Unknowns::default();
                for &column in rows.row(row) {
                    unknowns.count += u32::from(column < peelable);
                    unknowns.sum ^= if column < peelable { column } else { 0 };
                }
                singles.push_if(unknowns.count == 1, row);
                doubles.push_if(unknowns.count == 2, row);
                unknowns
            })
            .collect();
        Self {
            rows,
            by_column,
            singles,
            doubles,
            unknowns,
            open: (0..columns).map(|column| column < peelable).collect(),
            components: Components::new(peelable),
        }
    }

    /// Takes a column out of the unknowns.
    fn close(&mut self, column: u32) {
        self.open[column as usize] = false;
        for &row in self.by_column.row(column) {
            let unknowns = &mut self.unknowns[row as usize];
            unknowns.count -= 1;
            unknowns.sum ^= column;
            self.singles.push_if(unknowns.count == 1, row);
            self.doubles.push_if(unknowns.count == 2, row);
        }
    }

    /// Equations with two unknowns join columns into components, and one known column gives its
    /// whole component. So the best column is any of the largest.
    fn best_to_inactivate(&mut self) -> u32 {
        while let Some(row) = self.doubles.pop() {
            if let Unknowns { count: 2, sum } = self.unknowns[row as usize] {
                let column = self.an_unknown(row);
                self.components.join(column, column ^ sum);
            }
        }
        while let Some((_, column)) = self.components.by_size.pop() {
            if self.open[column as usize] {
                return column;
            }
        }
        let unfinished = (0..)
            .zip(&self.unknowns)
            .filter(|(_, unknowns)| unknowns.count > 0);
        match unfinished.min_by_key(|(_, unknowns)| unknowns.count) {
            Some((row, _)) => self.an_unknown(row),
            None => self
                .open
                .iter()
                .position(|&open| open)
                .expect("a column is left") as u32,
        }
    }

    fn an_unknown(&self, row: u32) -> u32 {
        let mut columns = self.rows.row(row).iter().copied();
        columns
            .find(|&column| self.open[column as usize])
            .expect("the row has an unknown")
    }
}

/// A stack that takes each row at most once, and decides without a branch: whether a row belongs
/// on it cannot be predicted.
struct Stack {
    rows: Vec<u32>,
    len: usize,
}

impl Stack {
    fn new(rows: u32) -> Self {
        Self {
            rows: vec![0; rows as usize + 1],
            len: 0,
        }
    }

    fn push_if(&mut self, condition: bool, row: u32) {
        self.rows[self.len] = row;
        self.len += usize::from(condition);
    }

    fn pop(&mut self) -> Option<u32> {
        self.len = self.len.checked_sub(1)?;
        Some(self.rows[self.len])
    }
}

/// Disjoint sets of columns. A set is only ever closed whole, so none needs splitting.
struct Components {
    parent: Vec<u32>,
    size: Vec<u32>,
    /// Each size that a set has had, with one of its columns.
    by_size: BinaryHeap<(u32, u32)>,
}

impl Components {
    fn new(columns: u32) -> Self {
        Self {
            parent: (0..columns).collect(),
            size: vec![1; columns as usize],
            by_size: BinaryHeap::new(),
        }
    }

    fn root(&mut self, column: u32) -> usize {
        let mut at = column as usize;
        while self.parent[at] as usize != at {
            self.parent[at] = self.parent[self.parent[at] as usize];
            at = self.parent[at] as usize;
        }
        at
    }

    fn join(&mut self, a: u32, b: u32) {
        let (a, b) = (self.root(a), self.root(b));
        if a != b {
            let (large, small) = if self.size[a] >= self.size[b] {
                (a, b)
            } else {
                (b, a)
            };
            self.parent[small] = large as u32;
            self.size[large] += self.size[small];
            self.by_size.push((self.size[large], large as u32));
        }
    }
}
