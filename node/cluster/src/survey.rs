//! Sorting out the devices that a node was given, before anything is written to any of them.
//!
//! | the device | at a first start | later |
//! |---|---|---|
//! | blank | taken | taken, in place of a lost disk if there is one |
//! | a disk of this cluster | only to rebuild its node | opened, whatever its path |
//! | anything else, or unreadable | stops the start | left alone if it may be a lost disk; otherwise stops the start |

use crate::{StartError, record::Membership};
use ballast_disk::probe;
use ballast_io::{Device, timeout};
use ballast_types::{ClusterId, DiskId};
use futures::future::join_all;
use std::{collections::BTreeMap, time::Duration};

const PROBE_TIMEOUT: Duration = Duration::from_secs(60);

/// A device for the node, or why it could not be opened.
pub struct Offer {
    pub name: String,
    pub device: Result<Device, String>,
    /// The name comes from an earlier start, and may mean another device by now. Only a member disk is taken from it.
    pub remembered: bool,
}

impl From<Device> for Offer {
    fn from(device: Device) -> Self {
        Self { name: device.name(), device: Ok(device), remembered: false }
    }
}

pub(crate) enum Finding {
    Blank(Device),
    Member(DiskId, Device),
    /// With the cause and the cure.
    Unusable(String),
}

#[derive(Default)]
pub(crate) struct Survey {
    pub blank: Vec<Device>,
    pub members: BTreeMap<DiskId, Device>,
    /// Why, by name.
    pub unusable: BTreeMap<String, String>,
}

pub(crate) async fn examine(device: Result<Device, String>, cluster: Option<ClusterId>) -> Finding {
    let device = match device {
        Ok(device) => device,
        Err(cause) => return Finding::Unusable(cause),
    };
    let Ok(probed) = timeout(PROBE_TIMEOUT, probe(&device)).await else {
        return Finding::Unusable(format!("{} does not answer reads: replace it", device.name()));
    };
    match probed.and_then(|probed| probed.admit(&device, cluster)) {
        Ok(None) => Finding::Blank(device),
        Ok(Some(identity)) => Finding::Member(identity.disk, device),
        Err(error) => Finding::Unusable(error.to_string()),
    }
}

impl Survey {
    pub async fn of(offers: Vec<Offer>, cluster: Option<ClusterId>) -> Result<Self, StartError> {
        let findings = join_all(offers.iter().map(|offer| examine(offer.device.clone(), cluster))).await;
        let mut survey = Self::default();
        for (offer, finding) in offers.into_iter().zip(findings) {
            match finding {
                Finding::Member(id, device) => {
                    if let Some(twin) = survey.members.insert(id, device) {
                        return Err(StartError::TwinDisks { id, one: twin.name(), other: offer.name });
                    }
                }
                _ if offer.remembered => {}
                Finding::Blank(device) => survey.blank.push(device),
                Finding::Unusable(cause) => _ = survey.unusable.insert(offer.name, cause),
            }
        }
        Ok(survey)
    }

    /// A lost disk must not stop a node, and a mistake on the command line must.
    pub fn check(&self, membership: Option<&Membership>) -> Result<(), StartError> {
        let lost = membership.map_or(0, |known| known.disks.keys().filter(|id| !self.members.contains_key(id)).count());
        let was_a_member = |name| membership.is_some_and(|known| known.past_names.contains(name));
        match self.unusable.iter().find(|(name, _)| !was_a_member(*name)) {
            Some((_, cause)) if self.unusable.len() > lost => Err(StartError::Disk(cause.clone())),
            _ => Ok(()),
        }
    }
}
