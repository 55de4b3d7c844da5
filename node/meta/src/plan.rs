//! Where a range's replicas belong, and the next step that takes them there.
//!
//! Each leader plans for its own range, from the topology alone. Nodes are ranked by a hash of node and range, which
//! spreads replicas and leaders evenly, and moves only a newcomer's share when one joins.

use crate::{
    Member, MemberState, Topology,
    range::{Descriptor, MAX_REPLICAS, RangeId, Replica, ReplicaId, Role},
};
use ballast_types::NodeId;
use std::collections::BTreeMap;

/// Sites beyond this many get no follower of a range that has a home.
const MAX_FOLLOWERS: usize = 15;

/// What the leader knows of a replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    /// Up, and with all but the newest entries.
    Current,
    Behind,
    Lost,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Settled,
    Wait,
    /// At the edge of rows that have a home.
    Split(Vec<u8>),
    /// Add a learner on each of these.
    Enlist(Vec<NodeId>),
    Become(Vec<Replica>),
    /// The leader must go, to this voter.
    Yield(ReplicaId),
    /// The replicas are settled, and this one would better lead.
    Prefer(ReplicaId),
}

#[derive(Debug, Default, PartialEq, Eq)]
struct Placement {
    /// In the order in which they should lead.
    voters: Vec<NodeId>,
    followers: Vec<NodeId>,
}

fn rank(range: RangeId, node: NodeId) -> u64 {
    // The finaliser of SplitMix64. Every release must rank alike, or their leaders would undo each other's moves.
    let mut mixed = range.0 ^ u64::from(node.0).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    mixed = (mixed ^ mixed >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    mixed ^ mixed >> 31
}

/// `holds` says which nodes have a sound, whole replica now: one that is down keeps its place only then.
fn place(descriptor: &Descriptor, topology: &Topology, holds: impl Fn(NodeId) -> bool) -> Placement {
    let is_eligible = |member: &&Member| match member.state {
        MemberState::Active => true,
        MemberState::Down => holds(member.id),
        MemberState::Draining | MemberState::Dead | MemberState::Gone => false,
    };
    let mut members: Vec<&Member> = topology.members.iter().filter(is_eligible).collect();
    members.sort_by_key(|member| rank(descriptor.id, member.id));
    // Each site's best node comes first, then each site's second, and so on.
    let mut per_site = BTreeMap::<&str, usize>::new();
    let mut ranked = Vec::new();
    for member in &members {
        let earlier = per_site.entry(&member.site).or_default();
        ranked.push((*earlier, *member));
        *earlier += 1;
    }
    let home =
        topology.homes.iter().find(|home| !descriptor.span.is_system() && home.span.contains(&descriptor.span.start));
    let home = home.map(|home| home.site.as_str()).filter(|site| per_site.contains_key(site));
    // Of two sites, the same one holds the majority of every range, so that the other can be lost.
    let oldest_site = members.iter().min_by_key(|member| member.id).map(|member| member.site.as_str());
    let is_second_site = |member: &Member| per_site.len() == 2 && Some(member.site.as_str()) != oldest_site;
    ranked.sort_by_key(|(depth, member)| (*depth, is_second_site(member)));

    let may_vote = |member: &Member| home.is_none_or(|site| member.site == site);
    let candidates: Vec<_> = ranked.iter().map(|(_, member)| *member).filter(|member| may_vote(member)).collect();
    // An even number survives no more losses than one fewer. Two are still better than one, as neither is the only copy.
    let count = match candidates.len().min(topology.voters.clamp(1, 7)) {
        even if even > 2 && even % 2 == 0 => even - 1,
        count => count,
    };
    let mut voters = candidates[..count].to_vec();
    voters.sort_by_key(|member| (is_second_site(member), rank(descriptor.id, member.id)));
    // Two sites each keep two replicas, so that a write can be held by both while a node is down.
    let copies_in_each_site = if per_site.len() == 2 { 2 } else { usize::from(home.is_some()) };
    let follows = |(depth, member): &&(usize, &Member)| *depth < copies_in_each_site && !voters.contains(member);
    let followers = ranked.iter().filter(follows).take(MAX_FOLLOWERS).map(|(_, member)| member.id).collect();
    Placement { voters: voters.iter().map(|member| member.id).collect(), followers }
}

pub(crate) fn next_step(
    descriptor: &Descriptor,
    topology: &Topology,
    leader: ReplicaId,
    condition: impl Fn(ReplicaId) -> Condition,
) -> Step {
    let is_current = |replica: &Replica| condition(replica.id) == Condition::Current;
    let with_roles = |role: &dyn Fn(&Replica) -> Option<Role>| -> Vec<Replica> {
        descriptor.replicas.iter().filter_map(|replica| Some(Replica { role: role(replica)?, ..*replica })).collect()
    };
    if descriptor.is_joint() {
        if descriptor.replica(leader).is_some_and(|leader| leader.role == Role::Outgoing) {
            let heir = descriptor.voters().find(|voter| voter.role != Role::Outgoing && is_current(voter));
            return heir.map_or(Step::Wait, |heir| Step::Yield(heir.id));
        }
        return Step::Become(with_roles(&|replica| match replica.role {
            Role::Incoming => Some(Role::Voter),
            Role::Outgoing => Some(Role::Learner),
            role => Some(role),
        }));
    }
    let mut edges = topology.homes.iter().flat_map(|home| [Some(&home.span.start), home.span.end.as_ref()]).flatten();
    if let Some(edge) = edges.find(|edge| descriptor.span.can_split_at(edge)) {
        return Step::Split(edge.clone());
    }
    if topology.members.is_empty() {
        return Step::Settled;
    }
    // A leader that has not heard of one of its replicas' nodes has an old topology, and must not act on it.
    if !descriptor.replicas.iter().all(|replica| topology.site(replica.id.node()).is_some()) {
        return Step::Wait;
    }
    let sound_on = |node| {
        descriptor.replicas.iter().find(|replica| replica.id.node() == node && condition(replica.id) != Condition::Lost)
    };
    let wanted =
        place(descriptor, topology, |node| sound_on(node).is_some_and(|replica| replica.role != Role::Learner));
    if wanted.voters.is_empty() {
        return Step::Settled;
    }
    let is_among = |nodes: &[NodeId], replica: &Replica| {
        nodes.contains(&replica.id.node()) && sound_on(replica.id.node()) == Some(replica)
    };
    let should_vote = |replica: &Replica| is_among(&wanted.voters, replica);
    let should_follow = |replica: &Replica| is_among(&wanted.followers, replica);

    let missing: Vec<_> =
        wanted.voters.iter().chain(&wanted.followers).copied().filter(|node| sound_on(*node).is_none()).collect();
    let joint = Descriptor {
        replicas: with_roles(&|replica| match (replica.role == Role::Voter, should_vote(replica)) {
            (true, false) => Some(Role::Outgoing),
            (false, true) => Some(Role::Incoming),
            _ => Some(replica.role),
        }),
        ..descriptor.clone()
    };
    let newcomers_are_ready = wanted
        .voters
        .iter()
        .all(|node| sound_on(*node).is_some_and(|replica| replica.role == Role::Voter || is_current(replica)));
    if joint.is_joint() && newcomers_are_ready && joint.is_majority(is_current) {
        return Step::Become(joint.replicas);
    }
    let followers_are_ready =
        wanted.followers.iter().all(|node| sound_on(*node).is_some_and(|replica| replica.role != Role::Learner));
    let tidied = with_roles(&|replica| match replica.role {
        Role::Learner if should_follow(replica) && is_current(replica) => Some(Role::Follower),
        role if role == Role::Voter || should_vote(replica) || should_follow(replica) => Some(role),
        // It may be the only copy outside the voters' site, until its successor is whole.
        Role::Follower if !followers_are_ready && is_current(replica) => Some(Role::Follower),
        _ => None,
    });
    if tidied != descriptor.replicas {
        return Step::Become(tidied);
    }
    if !missing.is_empty() && descriptor.replicas.len() + missing.len() <= MAX_REPLICAS {
        return Step::Enlist(missing);
    }
    if joint.is_joint() || !followers_are_ready {
        return Step::Wait;
    }
    let best = wanted.voters.iter().filter_map(|node| sound_on(*node)).find(|voter| is_current(voter));
    best.filter(|best| best.id != leader).map_or(Step::Settled, |best| Step::Prefer(best.id))
}
