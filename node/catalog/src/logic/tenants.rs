//! Changes to tenants, and to their users, groups and keys; and to console logins.

use super::{
    check_name,
    edit::{Edit, Failure},
};
use crate::{
    AccessKey, Bucket, Group, Login, LoginChange, Quota, Refusal, Tenant, TenantChange, TenantSetting, User,
    records::{Key, Kind, Stored},
};
use ballast_types::TenantId;
use std::collections::BTreeSet;

/// What IAM allows in a name.
const NAME_PUNCTUATION: &str = "+=,.@_-";
/// Each request evaluates the policy of every group that its caller is in.
const MAX_GROUPS_OF_USER: usize = 100;

pub(super) fn change(edit: &mut Edit, id: TenantId, change: TenantChange) -> Result<(), Failure> {
    let tenant = edit.require::<Tenant>(&Key::Tenant(id), format_args!("tenant {id}"));
    match change {
        TenantChange::Create { name, root_key } => create(edit, id, name, root_key),
        TenantChange::Set(settings) => set(edit, tenant?, settings),
        TenantChange::Delete => delete(edit, tenant?.id),
        TenantChange::CreateUser(name) => {
            let user = User { tenant: tenant?.id, name: name.clone(), groups: BTreeSet::new() };
            put_new(edit, "user", &name, user)
        }
        TenantChange::DeleteUser(name) => {
            let user = user(edit, tenant?.id, &name)?;
            edit.delete(user.key());
            delete_all(edit, Kind::AccessKey, |key: &AccessKey| key.tenant == id && key.user.as_ref() == Some(&name))
        }
        TenantChange::CreateGroup { name, policy } => {
            put_new(edit, "group", &name.clone(), Group { tenant: tenant?.id, name, policy })
        }
        TenantChange::SetGroupPolicy { name, policy } => {
            let group = group(edit, tenant?.id, &name)?;
            edit.put(Group { policy, ..group });
            Ok(())
        }
        TenantChange::DeleteGroup(name) => delete_group(edit, tenant?.id, &name),
        TenantChange::SetMembership { user, group, member } => set_membership(edit, tenant?.id, &user, group, member),
        TenantChange::AddKey(key) => add_key(edit, tenant?.id, key),
        TenantChange::RevokeKey(key_id) => {
            check_key_id(&key_id)?;
            let key = edit.get::<AccessKey>(&Key::AccessKey(key_id.clone()))?.filter(|key| key.tenant == id);
            edit.delete(key.ok_or_else(|| Refusal::Missing(format!("access key {key_id}")))?.key());
            Ok(())
        }
    }
}

pub(super) fn change_login(edit: &mut Edit, change: LoginChange) -> Result<(), Failure> {
    let existing = |name: &str| {
        check_name("login", name, NAME_PUNCTUATION)?;
        edit.require::<Login>(&Key::Login(name.into()), format_args!("login {name}"))
    };
    match change {
        LoginChange::Create(login) => {
            if let Some(id) = login.tenant {
                edit.require::<Tenant>(&Key::Tenant(id), format_args!("tenant {id}"))?;
            }
            put_new(edit, "login", &login.name.clone(), login)?;
        }
        LoginChange::SetPassword { name, password, in_place_of } => {
            let login = existing(&name)?;
            if in_place_of.is_some_and(|old| old != login.password) {
                return Err(Refusal::Invalid(format!("the password of {name} was changed meanwhile")).into());
            }
            edit.put(Login { password, ..login });
        }
        LoginChange::Delete(name) => edit.delete(existing(&name)?.key()),
    }
    Ok(())
}

fn create(edit: &mut Edit, id: TenantId, name: String, root_key: AccessKey) -> Result<(), Failure> {
    if !edit.find(Kind::Tenant, |tenant: &Tenant| tenant.name == name)?.is_empty() {
        return Err(Refusal::Exists(format!("tenant {name}")).into());
    }
    let tenant =
        Tenant { id, name: name.clone(), created: root_key.created, quota: Quota::default(), select_allowed: true };
    put_new(edit, "tenant", &name, tenant)?;
    add_key(edit, id, root_key)
}

fn set(edit: &mut Edit, mut tenant: Tenant, settings: Vec<TenantSetting>) -> Result<(), Failure> {
    for setting in settings {
        match setting {
            TenantSetting::QuotaBytes(limit) => tenant.quota.bytes = limit,
            TenantSetting::QuotaObjects(limit) => tenant.quota.objects = limit,
            TenantSetting::SelectAllowed(allowed) => tenant.select_allowed = allowed,
        }
    }
    edit.put(tenant);
    Ok(())
}

/// Buckets go only by DeleteBucket, and only when empty, so no version can go with its tenant.
fn delete(edit: &mut Edit, id: TenantId) -> Result<(), Failure> {
    if let Some(bucket) = edit.find(Kind::Bucket, |bucket: &Bucket| bucket.tenant == id)?.pop() {
        return Err(Refusal::TenantHasBucket(bucket.name).into());
    }
    edit.delete(Key::Tenant(id));
    delete_all(edit, Kind::Login, |login: &Login| login.tenant == Some(id))?;
    delete_all(edit, Kind::User, |user: &User| user.tenant == id)?;
    delete_all(edit, Kind::Group, |group: &Group| group.tenant == id)?;
    delete_all(edit, Kind::AccessKey, |key: &AccessKey| key.tenant == id)
}

fn delete_group(edit: &mut Edit, tenant: TenantId, name: &str) -> Result<(), Failure> {
    let group = group(edit, tenant, name)?;
    edit.delete(group.key());
    for mut member in edit.find(Kind::User, |user: &User| user.tenant == tenant && user.groups.contains(name))? {
        member.groups.remove(name);
        edit.put(member);
    }
    Ok(())
}

fn set_membership(edit: &mut Edit, id: TenantId, name: &str, of: String, member: bool) -> Result<(), Failure> {
    let mut user = user(edit, id, name)?;
    group(edit, id, &of)?;
    _ = if member { user.groups.insert(of) } else { user.groups.remove(&of) };
    if user.groups.len() > MAX_GROUPS_OF_USER {
        return Err(Refusal::Invalid(format!("a user is in at most {MAX_GROUPS_OF_USER} groups")).into());
    }
    edit.put(user);
    Ok(())
}

fn add_key(edit: &mut Edit, tenant: TenantId, key: AccessKey) -> Result<(), Failure> {
    check_key_id(&key.id)?;
    if key.tenant != tenant {
        return Err(Refusal::Invalid("the access key was made for another tenant".into()).into());
    }
    if let Some(name) = &key.user {
        user(edit, tenant, name)?;
    }
    put_new(edit, "access key", &key.id.clone(), key)
}

impl crate::Credentials {
    /// Whether the system range would take the access key.
    pub fn check(&self) -> Result<(), Refusal> {
        check_key_id(&self.access_key)
    }
}

/// Signatures set a key's id between slashes, commas and colons.
fn check_key_id(id: &str) -> Result<(), Refusal> {
    check_name("key", id, "+.@_-")
}

fn user(edit: &Edit, tenant: TenantId, name: &str) -> Result<User, Failure> {
    check_name("user", name, NAME_PUNCTUATION)?;
    edit.require(&Key::User(tenant, name.into()), format_args!("user {name}"))
}

fn group(edit: &Edit, tenant: TenantId, name: &str) -> Result<Group, Failure> {
    check_name("group", name, NAME_PUNCTUATION)?;
    edit.require(&Key::Group(tenant, name.into()), format_args!("group {name}"))
}

fn put_new(edit: &mut Edit, what: &str, name: &str, record: impl Stored) -> Result<(), Failure> {
    check_name(what, name, NAME_PUNCTUATION)?;
    if edit.has(&record.key())? {
        return Err(Refusal::Exists(format!("{what} {name}")).into());
    }
    edit.put(record);
    Ok(())
}

fn delete_all<T: Stored>(edit: &mut Edit, kind: Kind, doomed: impl Fn(&T) -> bool) -> Result<(), Failure> {
    for record in edit.find(kind, doomed)? {
        edit.delete(record.key());
    }
    Ok(())
}
