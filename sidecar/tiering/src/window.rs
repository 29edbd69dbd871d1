//! Finds the fair value that divides what goes from what stays, from a sample and without sorting a table.

/// Values this close count as the same.
const NEAR: f64 = 1e-4;

/// A sample of items: each one's fair value and bytes.
#[derive(Default)]
pub struct Window(Vec<(f64, usize)>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Discriminant(f64);

impl Window {
    pub fn add(&mut self, value: f64, bytes: usize) {
        self.0.push((value, bytes));
    }

    pub fn samples(&self) -> usize {
        self.0.len()
    }

    /// The value below which lies `share` of the bytes. Items near it are left alone, unless so many have that one
    /// value that too little would go. An empty sample lets everything go.
    pub fn discriminant(mut self, share: f64) -> Discriminant {
        self.0.sort_by(|a, b| a.0.total_cmp(&b.0));
        let wanted = share * self.0.iter().map(|sample| sample.1).sum::<usize>() as f64;
        let mut passed = 0;
        let reached = self.0.iter().find(|sample| {
            passed += sample.1;
            passed as f64 > wanted
        });
        let Some(&(value, _)) = reached else { return Discriminant(f64::INFINITY) };
        let below: usize = self.0.iter().filter(|sample| sample.0 < value - NEAR).map(|sample| sample.1).sum();
        Discriminant(if 2.0 * below as f64 >= wanted { value - NEAR } else { value + NEAR })
    }
}

impl Discriminant {
    pub fn takes(self, value: f64) -> bool {
        value < self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn taken(samples: &[(f64, usize)], share: f64) -> Vec<f64> {
        let discriminant = Window(samples.into()).discriminant(share);
        samples.iter().map(|sample| sample.0).filter(|&value| discriminant.takes(value)).collect()
    }

    #[test]
    fn bytes_count_and_not_items() {
        let samples = [(2.0, 10), (-1.0, 10), (0.0, 40), (1.0, 40)];
        assert_eq!(taken(&samples, 0.1), [-1.0]);
        assert_eq!(taken(&samples, 0.6), [-1.0, 0.0]);
        assert_eq!(taken(&samples, 1.0).len(), 4);
    }

    #[test]
    fn items_that_are_all_alike_can_still_go() {
        assert_eq!(taken(&[(1.0, 10), (1.0, 10), (2.0, 10)], 0.1), [1.0, 1.0]);
    }
}
