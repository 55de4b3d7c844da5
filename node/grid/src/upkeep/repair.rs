//! Deciding where a segment's shards should be. The aim is its final place; failing that, whatever protects it better
//! than it is protected now.

use super::{goal::Goal, mover::Route, outlook::Outlook};
use crate::{
    Grid, GridError, Inventory, Placement, Refusal, Result, Scheme, Segment, SegmentAddress, ShardRef,
    data::{shards::ShardError, store::chooser},
    logic::segments::FindSegments,
    placement::Spread,
};
use ballast_meta::ReadLevel;
use futures::future::join_all;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Intact,
    /// Its disk answers, and cannot give its bytes.
    Damaged,
    OutOfReach,
}

impl Grid {
    /// Has each shard read and checked where it lies. Gives each with its length.
    pub(super) async fn examine(&self, segment: &Segment) -> Vec<(ShardRef, usize, Health)> {
        let shards = segment.placements.iter().flat_map(|placement| {
            let len = Scheme::of(placement).shard_len(segment.stored_len as usize);
            placement.shards().iter().map(move |shard| (*shard, len))
        });
        join_all(shards.map(async |(shard, len)| (shard, len, self.health_of(shard, len).await))).await
    }

    async fn health_of(&self, shard: ShardRef, len: usize) -> Health {
        if !self.inventory().is_up(shard.disk) {
            return Health::OutOfReach;
        }
        match self.shards.check(shard, len).await {
            Ok(_) => Health::Intact,
            Err(ShardError::Disk(_)) => Health::Damaged,
            Err(ShardError::Absent | ShardError::Call(_)) => Health::OutOfReach,
        }
    }

    /// Makes one move that leaves the segment better off, which may not be the last that it needs.
    pub(super) async fn mend(
        &self,
        address: &SegmentAddress,
        segment: &Segment,
        outlook: &Outlook,
        mut spoiled: Vec<ShardRef>,
    ) -> Result<()> {
        if outlook.margin(segment).is_none() {
            return Err(GridError::Unreadable(out_of_reach(segment, &outlook.inventory)));
        }
        let (goals, placements) = (self.goals(segment), &segment.placements);
        // Before a segment is left with fewer shards, those that stay must be known to be good.
        if goals.len() < placements.len() || goals.iter().zip(placements).any(has_spare_copies) {
            let examined = self.examine(segment).await.into_iter();
            spoiled.extend(examined.filter(|(.., health)| *health != Health::Intact).map(|(shard, ..)| shard));
        }
        spoiled.extend(segment.shards().filter(|shard| outlook.is_lost(shard.disk)));

        let is_sound = |placement: &Placement| !placement.shards().iter().any(|shard| spoiled.contains(shard));
        let mut failure = None;
        // A placement can be added only after the last, so later goals wait for an earlier one that has none.
        for (position, goal) in goals.iter().enumerate().take(placements.len() + 1) {
            // While a placement is missing, its share of the protection lies in the others, which may not give it up.
            let is_weaker = |scheme: &Scheme| goal.scheme.spare() < scheme.spare() && placements.len() < goals.len();
            let stronger = placements.get(position).map(Scheme::of).filter(is_weaker);
            let as_it_is = stronger.map(|scheme| Goal { scheme, inventory: self.inventory() });
            let goal = as_it_is.as_ref().unwrap_or(goal);
            if !placements.get(position).is_some_and(|placement| goal.is_met_by(placement) && is_sound(placement)) {
                match self.approach(address, segment, position, goal, &spoiled).await {
                    Ok(()) => return Ok(()),
                    Err(error) => failure = failure.or(Some(error)),
                }
            }
        }
        match failure {
            Some(error) => Err(error),
            None if goals.is_empty() || goals.len() >= placements.len() => Ok(()),
            None => self.replace_placements(address, segment, placements[..goals.len()].to_vec()).await,
        }
    }

    /// Takes a segment all the way to its final place.
    pub(crate) async fn move_to_layout(&self, address: &SegmentAddress, mut segment: Segment) -> Result<Segment> {
        // Up to two moves for each goal, and one to drop what is left over.
        let mut moves_left = 2 * self.goals(&segment).len() + 1;
        while !self.is_in_final_place(&segment) {
            let wanted = self.goals(&segment).iter().map(|goal| goal.scheme.width()).sum();
            moves_left = moves_left.checked_sub(1).ok_or(GridError::TooFewDisks { wanted })?;
            self.mend(address, &segment, &Outlook::take(self), Vec::new()).await?;
            let found = self.query(&address.row, ReadLevel::Linearizable, FindSegments(vec![address.clone()])).await?;
            segment = found.into_iter().flatten().find(|now| now.layout == segment.layout).ok_or(Refusal::Changed)?;
        }
        Ok(segment)
    }

    /// Fails unless every shard can be read now. Damage is queued for repair.
    pub(crate) async fn check_intact(&self, address: &SegmentAddress, segment: &Segment) -> Result<()> {
        let examined = self.examine(segment).await;
        if examined.iter().any(|(.., health)| *health == Health::Damaged) {
            self.report_damage(address);
        }
        match examined.iter().find(|(.., health)| *health != Health::Intact) {
            Some((shard, ..)) => {
                Err(GridError::Unreadable(format!("its shard on disk {} is damaged or out of reach", shard.disk)))
            }
            None => Ok(()),
        }
    }

    async fn approach(
        &self,
        address: &SegmentAddress,
        segment: &Segment,
        position: usize,
        goal: &Goal,
        spoiled: &[ShardRef],
    ) -> Result<()> {
        let placement = segment.placements.get(position);
        let route = Route { position, scheme: goal.scheme, slots: final_slots(placement, goal, spoiled) };
        match self.relocate(address, segment, route, chooser(&goal.inventory, goal.spread())).await {
            Err(no_room @ (GridError::Full | GridError::TooFewDisks { .. })) => {
                let choose = chooser(&goal.inventory, Spread::BEST_EFFORT);
                let mut routes =
                    placement.into_iter().flat_map(|placement| stopgaps(position, placement, goal.scheme, spoiled));
                let route = routes.find(|route| Self::plan(&route.slots, &choose, &[]).is_some()).ok_or(no_room)?;
                self.relocate(address, segment, route, choose).await
            }
            outcome => outcome,
        }
    }
}

fn has_spare_copies((goal, placement): (&Goal, &Placement)) -> bool {
    matches!((Scheme::of(placement), goal.scheme), (Scheme::Copies(now), Scheme::Copies(wanted)) if wanted < now)
}

pub fn out_of_reach(segment: &Segment, inventory: &Inventory) -> String {
    let absent = segment.shards().filter(|shard| !inventory.is_up(shard.disk)).map(|shard| shard.disk.to_string());
    format!("too many of its shards are on disks that are down or removed ({})", absent.collect::<Vec<_>>().join(", "))
}

/// Keeps every shard that the goal can use where it lies.
fn final_slots(placement: Option<&Placement>, goal: &Goal, spoiled: &[ShardRef]) -> Vec<Option<ShardRef>> {
    let mut can_keep = goal.inventory.keeper(goal.scheme.width());
    let shards = placement.into_iter().flat_map(Placement::shards);
    let kept = shards.map(|shard| (!spoiled.contains(shard) && can_keep(shard.disk)).then_some(*shard));
    let mut slots: Vec<_> = match (placement.map(Scheme::of), goal.scheme) {
        (Some(Scheme::Copies(_)), Scheme::Copies(_)) => kept.filter(Option::is_some).collect(),
        (Some(now), wanted) if now == wanted => kept.collect(),
        _ => Vec::new(),
    };
    slots.resize(goal.scheme.width(), None);
    slots
}

/// The best first: replacing all that is spoiled, then less of it, and then a second copy for a lone one.
fn stopgaps(position: usize, placement: &Placement, goal: Scheme, spoiled: &[ShardRef]) -> impl Iterator<Item = Route> {
    let (scheme, shards) = (Scheme::of(placement), placement.shards());
    let replacing = (1..=spoiled.len()).rev().map(move |count| {
        let slots = shards.iter().map(|shard| Some(*shard).filter(|shard| !spoiled[..count].contains(shard)));
        Route { position, scheme, slots: slots.collect() }
    });
    let doubling = match shards {
        [only] if goal.width() > 1 => {
            Some(Route { position, scheme: Scheme::Copies(2), slots: vec![Some(*only), None] })
        }
        _ => None,
    };
    replacing.filter(|route| route.slots.contains(&None)).chain(doubling)
}
