//! Changes to the ILM policy and to the endpoints that it may name.

use super::{
    check_name,
    edit::{Edit, Failure},
};
use crate::{
    Endpoint, EndpointChange, EndpointId, EndpointRole, Ilm, IlmChange, Refusal,
    records::{ClockMark, Key, Kind},
};

fn current(edit: &Edit) -> Result<Ilm, Failure> {
    Ok(edit.get::<Ilm>(&Key::Ilm())?.unwrap_or_default())
}

pub(super) fn change(edit: &mut Edit, change: IlmChange, mark: ClockMark) -> Result<(), Failure> {
    let mut ilm = current(edit)?;
    match change {
        IlmChange::Activate(policy) => {
            for period in policy.iter().flat_map(|policy| &policy.rules).flat_map(|rule| &rule.periods) {
                if ilm.layout_id(&period.layout).is_none() {
                    ilm.layouts.push(period.layout.clone());
                }
                if let Some(pool) = period.cloud_pool.filter(|pool| !ilm.used_pools.contains(pool)) {
                    find_endpoint(edit, pool)?;
                    ilm.used_pools.push(pool);
                }
            }
            ilm.policy = policy;
        }
        IlmChange::SetGrade(node, grade) => {
            check_name("grade", &grade, "-_.")?;
            if !edit.has(&Key::Node(node))? {
                return Err(Refusal::Missing(format!("node {node}")).into());
            }
            ilm.grades.insert(node, grade);
        }
        IlmChange::ConfirmClock => {
            let marks = edit.find(Kind::ClockMark, |other: &ClockMark| other.kind == mark.kind)?;
            let setting = marks.iter().map(|other| other.setting.saturating_add(1)).max().unwrap_or_default();
            edit.put(ClockMark { setting, ..mark });
            return Ok(());
        }
    }
    edit.put(ilm);
    Ok(())
}

fn find_endpoint(edit: &Edit, id: EndpointId) -> Result<Endpoint, Failure> {
    edit.require(&Key::Endpoint(id), "such endpoint")
}

pub(super) fn change_endpoint(edit: &mut Edit, change: EndpointChange) -> Result<(), Failure> {
    match change {
        EndpointChange::Add { name, role, connection } => {
            check_name("endpoint", &name, "-_.")?;
            if !edit.find(Kind::Endpoint, |other: &Endpoint| other.name == name)?.is_empty() {
                return Err(Refusal::Exists(format!("the endpoint {name}")).into());
            }
            edit.put(Endpoint { id: EndpointId(edit.revision().0), name, role, connection });
        }
        EndpointChange::Reconnect(id, connection) => _ = edit.put(Endpoint { connection, ..find_endpoint(edit, id)? }),
        EndpointChange::Remove(id) => {
            let Endpoint { name, role, .. } = find_endpoint(edit, id)?;
            if matches!(role, EndpointRole::CloudPool(_)) && current(edit)?.used_pools.contains(&id) {
                return Err(Refusal::PoolInUse(name).into());
            }
            super::replication::check_unused(edit, id)?;
            edit.delete(Key::Endpoint(id));
        }
    }
    Ok(())
}
