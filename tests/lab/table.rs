//! Results as Markdown tables, printed row by row, with each target judged.

pub struct Table {
    /// Whether every target so far was met.
    pub holds: bool,
}

impl Table {
    pub fn new(headings: &[&str]) -> Self {
        println!("\n| {} |\n|{}", headings.join(" | "), "---|".repeat(headings.len()));
        Self { holds: true }
    }

    pub fn row(&self, cells: &[&str]) {
        println!("| {} |", cells.join(" | "));
    }

    /// A row that ends with `figure` and its target, if it has one.
    pub fn judged(&mut self, cells: &[&str], figure: f64, at_most: Option<f64>) {
        let is_met = at_most.is_none_or(|most| figure <= most);
        let target = at_most.map(|most| format!("{most:.2}{}", if is_met { "" } else { " MISSED" }));
        self.holds &= is_met;
        self.row(&[cells, &[&format!("{figure:.2}"), &target.unwrap_or_default()]].concat());
    }
}

pub fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    let mut samples: Vec<f64> = samples.into_iter().collect();
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

pub fn seconds(time: f64) -> String {
    if time < 1.0 { format!("{:.1} ms", time * 1000.0) } else { format!("{time:.2} s") }
}

pub fn mebibytes(bytes: f64) -> String {
    format!("{:.1} MiB", bytes / f64::from(1 << 20))
}
