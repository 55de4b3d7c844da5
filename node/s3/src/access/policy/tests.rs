use super::*;
use serde_json::{Value, json};

const TENANT: TenantId = TenantId(7);

struct Given<'a>(&'a [(&'a str, &'a str)]);

impl Facts for Given<'_> {
    fn values(&self, key: &Key) -> Vec<Cow<'_, str>> {
        self.0.iter().filter(|(name, _)| Key::parse(name).as_ref() == Some(key)).map(|(_, v)| (*v).into()).collect()
    }
}

/// A statement that allows everything to everyone, with `changes` laid over it. A null removes a field.
fn document(changes: Value) -> String {
    let mut statement = json!({"Effect": "Allow", "Principal": "*", "Action": "s3:*", "Resource": "*"});
    let fields = statement.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| !value.is_null());
    json!({"Statement": statement}).to_string()
}

fn policy(changes: Value) -> Policy {
    Policy::parse(&document(changes), PolicyKind::Bucket).unwrap()
}

fn ask(policy: &Policy, who: Identity<'_>, resource: &str, facts: &[(&str, &str)]) -> Verdict {
    policy.verdict(&Question::new(who, Action::GetObject, resource, &Given(facts)))
}

#[test]
fn resources_match_by_wildcard_and_variable() {
    let ann = [("aws:username", "ann")];
    for (pattern, resource, facts, allowed) in [
        ("b/*", "b/", &[][..], true),
        ("b/*", "b", &[], false),
        ("b/*", "bb/k", &[], false),
        ("b/K", "b/k", &[], false),
        ("b/a*b*c", "b/abcbbc", &[], true),
        ("b/a*b*c", "b/abcbb", &[], false),
        ("b/?", "b/é", &[], true),
        ("b/?", "b/", &[], false),
        ("b/${*}", "b/k", &[], false),
        ("b/${*}", "b/*", &[], true),
        ("b/${aws:username}/*", "b/ann/k", &ann, true),
        ("b/${aws:username}/*", "b/bob/k", &ann, false),
        ("b/${aws:username}/*", "b//k", &[], false),
        ("b/${aws:username, 'guest'}/*", "b/guest/k", &[], true),
        ("b/${s3:prefix}", "b/k", &[("s3:prefix", "*")], false),
    ] {
        let policy = policy(json!({"Resource": format!("arn:aws:s3:::{pattern}")}));
        assert_eq!(
            ask(&policy, Identity::Anonymous, resource, facts) == Verdict::Allows,
            allowed,
            "{pattern} {resource}"
        );
    }
}

#[test]
fn each_operator_holds_on_one_side_of_its_boundary() {
    for (operator, wanted, given, holds) in [
        ("StringEquals", json!(["a", "b*"]), &["b*"][..], true),
        ("StringEquals", json!("b*"), &["bc"], false),
        ("StringEquals", json!("a"), &[], false),
        ("StringEqualsIfExists", json!("a"), &[], true),
        ("StringEqualsIfExists", json!("a"), &["b"], false),
        ("StringNotEquals", json!(["a", "b"]), &["b"], false),
        ("StringNotEquals", json!("a"), &[], true),
        ("StringEqualsIgnoreCase", json!("É"), &["é"], true),
        ("StringNotEqualsIgnoreCase", json!("A"), &["a"], false),
        ("StringLike", json!("a*"), &["abc"], true),
        ("StringNotLike", json!("a*"), &["abc"], false),
        ("NumericLessThan", json!(10), &["10"], false),
        ("NumericLessThanEquals", json!("10"), &["10"], true),
        ("NumericGreaterThan", json!(10), &["11"], true),
        ("NumericGreaterThanEquals", json!(10), &["9"], false),
        ("NumericEquals", json!(10), &["ten"], false),
        ("NumericNotEquals", json!(10), &["10.0"], false),
        ("DateLessThan", json!("2030-01-01"), &["2029-12-31T23:59:59Z"], true),
        ("DateLessThan", json!(1_893_456_000), &["2030-01-01T00:00:00Z"], false),
        ("Bool", json!(true), &["true"], true),
        ("Bool", json!("false"), &["true"], false),
        ("IpAddress", json!("10.0.0.0/24"), &["10.0.0.255"], true),
        ("IpAddress", json!("10.0.0.0/24"), &["10.0.1.0"], false),
        ("NotIpAddress", json!(["::1", "10.0.0.1"]), &["::1"], false),
        ("Null", json!("true"), &[], true),
        ("Null", json!("true"), &[""], false),
        ("ForAllValues:StringEquals", json!(["a", "b"]), &["a", "c"], false),
        ("ForAllValues:StringEquals", json!(["a", "b"]), &[], true),
        ("ForAnyValue:StringEquals", json!("a"), &["c", "a"], true),
        ("ForAnyValue:StringNotEquals", json!("a"), &[], false),
    ] {
        let policy = policy(json!({"Condition": {operator: {"S3:Prefix": wanted}}}));
        let facts: Vec<_> = given.iter().map(|value| ("s3:prefix", *value)).collect();
        assert_eq!(ask(&policy, Identity::Anonymous, "b", &facts) == Verdict::Allows, holds, "{operator} {given:?}");
    }
}

#[test]
fn principals_reach_whom_they_name() {
    use Verdict::*;
    let ann = User { tenant: TENANT, name: "ann".into(), groups: ["staff".into()].into() };
    let namesake = User { tenant: TenantId(8), ..ann.clone() };
    let callers = [Identity::Anonymous, Identity::Root(TENANT), Identity::User(&ann), Identity::User(&namesake)];
    let verdicts = |changes| {
        let policy = policy(changes);
        callers.map(|who| ask(&policy, who, "b", &[]))
    };
    let arn = |path| json!({"AWS": format!("arn:aws:iam::{TENANT}:{path}")});
    assert_eq!(verdicts(json!({"Principal": arn("root")})), [Silent, Allows, AllowsTenant, Silent]);
    assert_eq!(verdicts(json!({"Principal": arn("user/ann")})), [Silent, Silent, Allows, Silent]);
    assert_eq!(verdicts(json!({"Principal": arn("group/staff")})), [Silent, Silent, Allows, Silent]);
    assert_eq!(verdicts(json!({"Effect": "Deny", "Principal": arn("root")})), [Silent, Denies, Denies, Silent]);
    let all_but_root = json!({"Effect": "Deny", "Principal": null, "NotPrincipal": arn("root")});
    assert_eq!(verdicts(all_but_root), [Denies, Silent, Denies, Denies]);
}

#[test]
fn negated_actions_and_resources_cover_the_rest() {
    let verdict = |changes| ask(&policy(changes), Identity::Anonymous, "b/k", &[]);
    assert_eq!(verdict(json!({"Action": null, "NotAction": "s3:get*"})), Verdict::Silent);
    assert_eq!(verdict(json!({"Action": null, "NotAction": "s3:Put*"})), Verdict::Allows);
    assert_eq!(verdict(json!({"Resource": null, "NotResource": "arn:aws:s3:::b/*"})), Verdict::Silent);
    assert_eq!(verdict(json!({"Resource": null, "NotResource": "arn:aws:s3:::c/*"})), Verdict::Allows);
}

#[test]
fn what_is_not_understood_is_refused() {
    for changes in [
        json!({"Effect": "allow"}),
        json!({"Action": "s3:GetObjekt"}),
        json!({"Action": []}),
        json!({"NotAction": "s3:GetObject"}),
        json!({"Resource": "bucket/*"}),
        json!({"Resource": "arn:aws:s3:::b/${aws:nickname}"}),
        json!({"Principal": null}),
        json!({"Principal": {"AWS": "arn:aws:iam::7:user/*"}}),
        json!({"Principal": null, "NotPrincipal": "*"}),
        json!({"Conditions": {}}),
        json!({"Condition": {"StringIs": {"s3:prefix": "a"}}}),
        json!({"Condition": {"StringEquals": {"s3:prefixes": "a"}}}),
        json!({"Condition": {"IpAddress": {"aws:SourceIp": "10.0.0.0/33"}}}),
    ] {
        assert!(PolicyKind::Bucket.check(&document(changes.clone())).is_err(), "{changes}");
    }
    let repeated = document(json!({})).replace(r#""Effect""#, r#""Effect":"Deny","Effect""#);
    assert!(PolicyKind::Bucket.check(&repeated).unwrap_err().to_string().contains("twice"));
    assert!(PolicyKind::Group.check(&document(json!({}))).is_err());
    assert_eq!(PolicyKind::Group.check(&document(json!({"Principal": null}))), Ok(()));
}

#[test]
fn a_policy_is_public_unless_it_fixes_its_callers() {
    for (condition, public) in [
        (json!({"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}}), false),
        (json!({"IpAddress": {"aws:SourceIp": "10.0.0.0/7"}}), true),
        (json!({"NotIpAddress": {"aws:SourceIp": "10.0.0.0/8"}}), true),
        (json!({"StringEquals": {"aws:PrincipalAccount": "7"}}), false),
        (json!({"StringEqualsIfExists": {"aws:PrincipalAccount": "7"}}), true),
        (json!({"StringLike": {"aws:PrincipalAccount": "7*"}}), true),
        (json!({"StringEquals": {"aws:Referer": "a"}}), true),
    ] {
        assert_eq!(policy(json!({"Condition": condition})).is_public(), public, "{condition}");
    }
}

#[test]
fn a_question_that_takes_too_long_is_denied() {
    let policy = policy(json!({"Resource": null, "NotResource": format!("arn:aws:s3:::*{}b", "?".repeat(500))}));
    assert_eq!(ask(&policy, Identity::Anonymous, "a", &[]), Verdict::Allows);
    assert_eq!(ask(&policy, Identity::Anonymous, &"a".repeat(1024), &[]), Verdict::Denies);
}
