//! A span of a segment's stored bytes, from whichever of its shards can give it.

use super::{
    hedge::{Source, WhenSlow},
    rope::Rope,
    stripe::shard_len,
};
use crate::{Grid, GridError, Placement, Result, Scheme, Segment, SegmentAddress, ShardRef};
use ballast_io::random_below;
use std::{ops::Range, time::Duration};

impl Grid {
    pub(crate) async fn load(&self, address: &SegmentAddress, segment: &Segment, span: Range<usize>) -> Result<Rope> {
        let mut outcome = Err(GridError::Unreadable("it has no placement".into()));
        for placement in &segment.placements {
            outcome = match Scheme::of(placement) {
                Scheme::Copies(_) => self.load_copy(address, placement.shards(), &span).await,
                Scheme::Stripe { data, parity } => {
                    let stripe = Stripe {
                        placement,
                        data,
                        parity,
                        shard_len: shard_len(segment.stored_len as usize, data.into()),
                    };
                    Box::pin(self.load_from_stripe(address, stripe, &span)).await
                }
            };
            if outcome.is_ok() {
                return outcome;
            }
        }
        match segment.cloud {
            Some(copy) => Box::pin(self.download(copy, segment.stored_len as usize, span)).await,
            None => outcome,
        }
    }

    /// Lower is better: working, then prompt.
    fn standing(&self, shard: &ShardRef) -> (bool, bool) {
        (!self.inventory().is_up(shard.disk), self.read_health.is_disfavoured(shard.disk))
    }

    async fn load_copy(&self, address: &SegmentAddress, copies: &[ShardRef], span: &Range<usize>) -> Result<Rope> {
        if let [shard] = *copies {
            return self.read_only_source(address, Source { index: 0, shard, span: span.clone() }).await;
        }
        let (mut sources, inventory) = (every_shard(copies, span), self.inventory());
        // Equally near copies share the load.
        sources.rotate_left(random_below(copies.len().max(1) as u64) as usize);
        let distance = |shard: &ShardRef| inventory.disk(shard.disk).map_or(Duration::MAX, |disk| disk.round_trip);
        let distance = |shard: &ShardRef| (!distance(shard).is_zero(), distance(shard).as_millis());
        sources.sort_by_cached_key(|source| (self.standing(&source.shard), distance(&source.shard)));
        Ok(self.gather(address, sources, 1, WhenSlow::Wait).await?.into_values().next().unwrap_or_default())
    }

    async fn load_from_stripe(
        &self,
        address: &SegmentAddress,
        stripe: Stripe<'_>,
        span: &Range<usize>,
    ) -> Result<Rope> {
        let direct = stripe.data_sources(span);
        let wanted: Vec<_> = direct.iter().map(|source| (source.index, source.span.clone())).collect();
        let columns = if let [(_, only)] = &wanted[..] { only.clone() } else { 0..stripe.shard_len };
        // A read of most of the stripe goes straight to the way that can change course without reading twice.
        let reads_most = span.len() > (usize::from(stripe.data) * stripe.shard_len) / 8 * 7;
        if !reads_most && direct.iter().all(|source| self.standing(&source.shard) == (false, false)) {
            let need = direct.len();
            if let Ok(read) = self.gather(address, direct, need, WhenSlow::GiveUp).await {
                return Ok(read.into_values().flat_map(Rope::into_parts).collect::<Vec<_>>().into());
            }
        }
        let mut sources = every_shard(stripe.placement.shards(), &columns);
        sources.sort_by_cached_key(|source| self.standing(&source.shard));
        let read = self.gather(address, sources, stripe.data.into(), WhenSlow::Wait).await?;
        let shards = self.codes.decode(read, stripe.data, stripe.parity);
        let shards = shards.map_err(|error| GridError::Unreadable(error.to_string()))?;
        let mut stored = Rope::default();
        for (shard, span) in wanted.into_iter().filter_map(|(index, span)| Some((shards.get(index)?, span))) {
            stored.append(shard.slice(span.start - columns.start..span.end - columns.start));
        }
        Ok(stored)
    }
}

struct Stripe<'a> {
    placement: &'a Placement,
    data: u8,
    parity: u8,
    shard_len: usize,
}

impl Stripe<'_> {
    /// The data shards that hold `span`, each with its share of it.
    fn data_sources(&self, span: &Range<usize>) -> Vec<Source> {
        let shards = self.placement.shards().iter().take(self.data.into()).enumerate();
        let sources = shards.map(|(index, shard)| {
            let within = |offset: usize| offset.saturating_sub(index * self.shard_len).min(self.shard_len);
            Source { index, shard: *shard, span: within(span.start)..within(span.end) }
        });
        sources.filter(|source| !source.span.is_empty()).collect()
    }
}

fn every_shard(shards: &[ShardRef], span: &Range<usize>) -> Vec<Source> {
    shards.iter().enumerate().map(|(index, shard)| Source { index, shard: *shard, span: span.clone() }).collect()
}
