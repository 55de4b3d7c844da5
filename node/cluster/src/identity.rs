//! Finding out who this node is: from its record, or by founding or joining a cluster.

use crate::{
    NodeConfig, StartError, Token, join,
    record::{Membership, Record, RecordFile, Stage},
    survey::Survey,
};
use ballast_catalog::NewNode;
use ballast_peer::{Authority, Fingerprint, Member, Members, NodeKey};
use ballast_types::{ClusterId, NodeId};
use std::{collections::BTreeSet, net::SocketAddr};

const FOUNDER: NodeId = NodeId(1);

/// Nothing is saved until the node's devices have passed.
pub(crate) async fn establish(
    config: &mut NodeConfig,
    file: &RecordFile,
    has_metadata: bool,
) -> Result<(Membership, Survey), StartError> {
    let (record, offers) = (file.load().await?, std::mem::take(&mut config.disks));
    let applicant = match record {
        Some(Record::Member(member)) => {
            check_restart(config, &member, has_metadata)?;
            let survey = Survey::of(offers, Some(member.cluster)).await?;
            survey.check(Some(&member))?;
            return Ok((*member, survey));
        }
        Some(Record::Restoring) => return Err(StartError::RestoreUnfinished),
        _ if has_metadata => return Err(StartError::MetadataLost("its identity file is missing")),
        Some(Record::Applicant(applicant)) => Some(applicant),
        None => None,
    };
    let survey = Survey::of(offers, config.join.as_ref().map(|token| token.cluster)).await?;
    survey.check(None)?;
    let member = match (&config.join, applicant) {
        (Some(token), applicant) => join(config, token, applicant, &survey, file).await?,
        (None, Some(_)) => return Err(StartError::JoinUnfinished),
        (None, None) => found(config)?,
    };
    file.save(&Record::Member(Box::new(member.clone()))).await?;
    Ok((member, survey))
}

fn check_restart(config: &NodeConfig, member: &Membership, has_metadata: bool) -> Result<(), StartError> {
    match member.stage {
        Stage::Removed => Err(StartError::Removed(member.node)),
        Stage::Founding if config.founding.is_none() => Err(StartError::FoundingUnfinished),
        // It may have voted, and a voter that forgets can elect two leaders.
        Stage::Established if !has_metadata => Err(StartError::MetadataLost("its store is empty")),
        Stage::Founding | Stage::Joined | Stage::Established => Ok(()),
    }
}

/// A node's key, and the fingerprint by which the cluster knows it.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub(crate) struct Applicant {
    key: Option<NodeKey>,
    pub fingerprint: Fingerprint,
}

impl Applicant {
    pub fn new(tls: bool) -> Result<Self, StartError> {
        let key = tls.then(NodeKey::generate).transpose()?;
        let fingerprint = match &key {
            Some(key) => key.public_key()?.fingerprint(),
            None => Fingerprint::of(&ballast_io::random().to_le_bytes()),
        };
        Ok(Self { key, fingerprint })
    }
}

fn found(config: &NodeConfig) -> Result<Membership, StartError> {
    let mut id = [0; 16];
    ballast_io::fill_random(&mut id);
    sole_member(ClusterId(u128::from_le_bytes(id)), FOUNDER, config.address, Applicant::new(config.tls)?)
}

/// A node that knows no other, under a certificate authority of its own.
pub(crate) fn sole_member(
    cluster: ClusterId,
    node: NodeId,
    address: SocketAddr,
    Applicant { key, fingerprint }: Applicant,
) -> Result<Membership, StartError> {
    Ok(Membership {
        cluster,
        node,
        stage: Stage::Founding,
        keys: key.map(|key| Authority::generate(cluster).map(|authority| (key, authority))).transpose()?,
        members: Members { revision: 0, nodes: [(node, Member { address, key: fingerprint })].into() },
        disks: Default::default(),
        past_names: BTreeSet::new(),
    })
}

async fn join(
    config: &NodeConfig,
    token: &Token,
    applicant: Option<Applicant>,
    survey: &Survey,
    file: &RecordFile,
) -> Result<Membership, StartError> {
    let applicant = applicant.map_or_else(|| Applicant::new(config.tls), Ok)?;
    file.save(&Record::Applicant(applicant.clone())).await?;
    let node = NewNode { site: config.site.clone(), address: config.address, key: applicant.fingerprint };
    let admission = join::ask(token, node, survey.members.keys().copied().collect(), config.tls).await?;
    if config.tls && admission.authority.is_none() {
        return Err(StartError::JoinRefused("it has no certificate authority".into()));
    }
    tracing::info!(node = %admission.node, cluster = %token.cluster, "joined the cluster");
    Ok(Membership {
        cluster: token.cluster,
        node: admission.node,
        stage: Stage::Joined,
        keys: applicant.key.zip(admission.authority),
        members: admission.members,
        disks: admission.disks.into_iter().map(|disk| (disk, String::new())).collect(),
        past_names: BTreeSet::new(),
    })
}
