//! Which incarnation committed which checkpoints, and the stamp that ties a page to that.
//!
//! A copy of a live directory can hold pages that are newer than its manifest. Once the copy is
//! opened it counts through the same checkpoint numbers, so the number alone would not show them.

/// How many incarnations are remembered. A page from before them is taken on trust.
pub const MAX_INCARNATIONS: usize = 256;

/// `| checkpoint 8 | incarnation 4 |`
pub type Stamp = [u8; 12];

/// One run of the region, from an open to its close or crash. It committed the checkpoints from
/// `first_checkpoint` up to the next incarnation's first.
#[derive(Clone, Copy, Debug)]
pub struct Incarnation {
    pub first_checkpoint: u64,
    /// Drawn at random.
    pub id: u32,
}

/// The incarnations that committed a checkpoint, oldest first, and then the current incarnation.
pub struct Lineage(Vec<Incarnation>);

impl Lineage {
    pub fn new(earlier: &[Incarnation], last_checkpoint: u64) -> Self {
        let this =
            Incarnation { first_checkpoint: last_checkpoint + 1, id: crate::sync::rng().u32(..) };
        Self([&earlier[earlier.len().saturating_sub(MAX_INCARNATIONS - 1)..], &[this]].concat())
    }

    pub fn incarnations(&self) -> &[Incarnation] {
        &self.0
    }

    fn incarnation_of(&self, checkpoint: u64) -> Option<&Incarnation> {
        self.0[..self.0.partition_point(|it| it.first_checkpoint <= checkpoint)].last()
    }

    /// What a page that is written for `checkpoint` carries.
    pub fn stamp(&self, checkpoint: u64) -> Stamp {
        let id = self.incarnation_of(checkpoint).map_or(0, |incarnation| incarnation.id);
        let [stamp @ .., _, _, _, _] =
            (u128::from(id) << 64 | u128::from(checkpoint)).to_le_bytes();
        stamp
    }

    /// Refuses the stamp of a checkpoint that is not in this region's past.
    pub fn check(&self, stamp: &Stamp) -> Result<(), String> {
        let [checkpoint @ .., _, _, _, _] = *stamp;
        let checkpoint = u64::from_le_bytes(checkpoint);
        if self.incarnation_of(checkpoint).is_none() || *stamp == self.stamp(checkpoint) {
            return Ok(());
        }
        Err(format!(
            "the page is from a checkpoint {checkpoint} that this directory never had; \
             was it copied while it was in use?"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_last_incarnations_are_kept_and_the_pages_of_all_pass() {
        let (mut lineage, mut stamps) = (Lineage::new(&[], 0), Vec::new());
        for last in (2..).step_by(2).take(MAX_INCARNATIONS + 10) {
            stamps.extend([lineage.stamp(last - 1), lineage.stamp(last)]);
            let abandoned = lineage.stamp(last + 1);
            lineage = Lineage::new(lineage.incarnations(), last);
            assert!(lineage.check(&abandoned).is_err());
        }
        assert_eq!(lineage.incarnations().len(), MAX_INCARNATIONS);
        assert!(stamps.iter().all(|stamp| lineage.check(stamp).is_ok()));
    }
}
