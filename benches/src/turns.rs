//! Taking turns among contenders.

/// Runs the contenders in turn for `rounds`, so that a drifting machine treats them alike, and
/// gives the median of each.
pub(crate) fn alternate<E>(
    rounds: usize,
    contenders: &mut [&mut dyn FnMut() -> Result<f64, E>],
) -> Result<Vec<f64>, E> {
    let mut figures = vec![Vec::new(); contenders.len()];
    for _ in 0..rounds.max(1) {
        for (contender, figures) in contenders.iter_mut().zip(&mut figures) {
            figures.push(contender()?);
        }
    }
    let median = |mut figures: Vec<f64>| {
        figures.sort_by(f64::total_cmp);
        figures[figures.len() / 2].midpoint(figures[(figures.len() - 1) / 2])
    };
    Ok(figures.into_iter().map(median).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn contenders_take_turns_and_get_their_medians() {
        let figures = std::cell::RefCell::new([9.0, 10.0, 1.0, 30.0, 2.0, 20.0].into_iter());
        let next = || figures.borrow_mut().next().ok_or(());
        let medians = alternate(3, &mut [&mut { next }, &mut { next }]);
        assert_eq!(medians, Ok(vec![2.0, 20.0]));
    }
}
