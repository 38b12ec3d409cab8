//! Each case follows a rule of the IAM User Guide's policy reference.

use serde_json::{Value, json};

use super::*;

const ACCOUNT: &str = "111122223333";

fn parse(statement: Value, attachment: Attachment) -> Result<Policy, Malformed> {
    Policy::parse(&json!({"Version": "2012-10-17", "Statement": statement}).to_string(), attachment)
}

/// `facts` are written as in `aws:username=ada s3:prefix=x`.
fn verdict(policy: &Policy, requester: &Requester, action: &str, key: &str, facts: &str) -> Verdict {
    let mut known = Facts::default();
    facts.split(' ').filter_map(|fact| fact.split_once('=')).for_each(|(key, value)| known.add(key, value));
    Verdict::of(
        [policy],
        Request { requester, action, resource: &format!("arn:aws:s3:::{key}"), facts: &known },
    )
}

fn allows(mut statement: Value, action: &str, key: &str, facts: &str) -> bool {
    statement["Effect"] = "Allow".into();
    let policy = parse(statement, Attachment::Identity).unwrap();
    verdict(&policy, &Requester::Anonymous, action, key, facts) == Verdict::ALLOW
}

#[test]
fn actions_ignore_case_and_take_wildcards() {
    for (element, pattern, action, expected) in [
        ("Action", "s3:GetObject", "s3:GetObject", true),
        ("Action", "S3:getobject", "s3:GetObject", true),
        ("Action", "s3:GetObject", "s3:GetObjectAcl", false),
        ("Action", "s3:*Object", "s3:PutObject", true),
        ("Action", "s3:?etObject", "s3:GetObject", true),
        ("Action", "s3:*", "iam:CreateUser", false),
        ("NotAction", "s3:Delete*", "s3:DeleteBucket", false),
        ("NotAction", "s3:Delete*", "iam:CreateUser", true),
    ] {
        assert_eq!(
            allows(json!({element: pattern, "Resource": "*"}), action, "b", ""),
            expected,
            "{pattern}"
        );
    }
}

#[test]
fn resources_keep_their_case_and_take_wildcards_and_variables() {
    for (pattern, key, facts, expected) in [
        ("b/*", "b/x/y", "", true),
        ("b/*", "b", "", false),
        ("b/*", "bb/x", "", false),
        ("b/A", "b/a", "", false),
        ("b/?.jpg", "b/é.jpg", "", true),
        ("b/*/test/*", "b/1/test/2/test/3", "", true),
        ("b/*a*a*b", "b/aaaa", "", false),
        ("b/${aws:username}/*", "b/ada/x", "aws:username=ada", true),
        ("b/${aws:username}/*", "b/bob/x", "aws:username=ada", false),
        ("b/${aws:username}*", "b/x", "", false),
        ("b/${aws:username, 'guest'}/*", "b/guest/x", "", true),
        ("b/${aws:PrincipalTag/team}", "b/x", "aws:PrincipalTag/team=*", false),
        ("b/${*}${?}${$}", "b/*?$", "", true),
        ("b/${*}", "b/x", "", false),
    ] {
        let arn = format!("arn:aws:s3:::{pattern}");
        for (element, expected) in [("Resource", expected), ("NotResource", !expected)] {
            let statement = json!({"Action": "*", element: arn});
            assert_eq!(
                allows(statement, "s3:GetObject", key, facts),
                expected,
                "{element} {pattern} on {key}"
            );
        }
    }
}

#[test]
fn the_older_version_has_no_variables() {
    let statement = json!({"Effect": "Allow", "Action": "*", "Resource": "arn:aws:s3:::${aws:username}"});
    let policy = Policy::parse(&json!({"Statement": statement}).to_string(), Attachment::Identity).unwrap();
    let of = |key| verdict(&policy, &Requester::Anonymous, "s3:ListBucket", key, "aws:username=ada").allows;
    assert_eq!([of("ada"), of("${aws:username}")], [Named::No, Named::Directly]);
}

#[test]
fn operators_compare_as_amazon_says() {
    // The key is s3:prefix throughout, since any operator takes any key.
    for (operator, wanted, given, expected) in [
        ("StringEquals", json!(["a", "b"]), &["b"][..], true),
        ("StringEquals", json!("a*"), &["ab"], false),
        ("StringEquals", json!("a"), &[], false),
        ("StringEqualsIfExists", json!("a"), &[], true),
        ("StringEqualsIfExists", json!("a"), &["b"], false),
        ("StringNotEquals", json!(["a", "b"]), &["b"], false),
        ("StringNotEquals", json!(["a", "b"]), &["c"], true),
        ("StringNotEquals", json!("a"), &[], true),
        ("StringNotEquals", json!("${aws:username}"), &["a"], true),
        ("StringEqualsIgnoreCase", json!("É"), &["é"], true),
        ("StringNotEqualsIgnoreCase", json!("A"), &["a"], false),
        ("StringLike", json!("a/*"), &["a/"], true),
        ("StringNotLike", json!("a/*"), &["b/"], true),
        ("NumericLessThanEquals", json!(10), &["10"], true),
        ("NumericLessThan", json!("10"), &["10"], false),
        ("NumericGreaterThan", json!("9"), &["10"], true),
        ("NumericGreaterThanEquals", json!("9"), &["many"], false),
        ("NumericNotEquals", json!("1.0"), &["1"], false),
        ("DateLessThan", json!("2030-01-01"), &["2029-12-31T23:59:59Z"], true),
        ("DateGreaterThan", json!("2030-01-01T01:00:00+02:00"), &["2029-12-31T23:30:00Z"], true),
        ("DateEquals", json!("1970-01-01T00:01:00Z"), &["60"], true),
        ("Bool", json!(false), &["false"], true),
        ("Bool", json!("true"), &[], false),
        ("IpAddress", json!("192.0.2.0/24"), &["192.0.2.9"], true),
        ("IpAddress", json!("192.0.2.8"), &["192.0.2.9"], false),
        ("NotIpAddress", json!(["192.0.2.0/24", "2001:db8::/32"]), &["2001:db8::1"], false),
        ("ArnLike", json!("arn:aws:iam::*:user/a*"), &["arn:aws:iam::1:user/ada"], true),
        ("ArnLike", json!("arn:aws:iam::*:user/ada"), &["arn:aws:iam::1:role/x:user/ada"], false),
        ("ArnNotEquals", json!("arn:aws:iam::1:root"), &["arn:aws:iam::2:root"], true),
        ("Null", json!("true"), &[], true),
        ("Null", json!("true"), &[""], false),
        ("Null", json!("false"), &["a"], true),
        ("ForAllValues:StringEquals", json!(["a", "b"]), &["a", "b"], true),
        ("ForAllValues:StringEquals", json!(["a", "b"]), &["a", "c"], false),
        ("ForAllValues:StringEquals", json!("a"), &[], true),
        ("ForAnyValue:StringEquals", json!("a"), &["c", "a"], true),
        ("ForAnyValue:StringEquals", json!("a"), &[], false),
        ("ForAnyValue:StringNotEquals", json!("a"), &["a", "c"], true),
        ("ForAnyValue:StringNotEquals", json!("a"), &[], false),
    ] {
        let statement =
            json!({"Action": "*", "Resource": "*", "Condition": {operator: {"S3:Prefix": wanted}}});
        let facts = String::from_iter(given.iter().map(|value| format!("s3:prefix={value} ")));
        assert_eq!(
            allows(statement, "s3:ListBucket", "b", &facts),
            expected,
            "{operator} {wanted} {given:?}"
        );
    }
}

#[test]
fn every_condition_must_hold_and_a_denial_stands_beside_any_allowance() {
    let condition = json!({"StringEquals": {"s3:prefix": "a", "s3:delimiter": "/"}, "Bool": {"aws:SecureTransport": false}});
    let statements = json!([
        {"Effect": "Deny", "Action": "*", "Resource": "*", "Condition": condition},
        {"Effect": "Allow", "Action": "*", "Resource": "*"},
    ]);
    let policy = parse(statements, Attachment::Identity).unwrap();
    let denies = |facts| verdict(&policy, &Requester::Anonymous, "s3:ListBucket", "b", facts).denies;
    assert!(denies("s3:prefix=a s3:delimiter=/ aws:SecureTransport=false"));
    assert!(!denies("s3:prefix=a aws:SecureTransport=false"));
    assert!(!denies("s3:prefix=a s3:delimiter=/ aws:SecureTransport=true"));
}

#[test]
fn principals_name_a_requester_directly_by_role_or_by_account() {
    use Named::*;
    let arn = |service, name| format!("arn:aws:{service}::{ACCOUNT}:{name}");
    let member = |arn, role_arn| Requester::Member { account: ACCOUNT.into(), arn, role_arn };
    let (root, user, role) = (arn("iam", "root"), arn("iam", "user/ada"), arn("iam", "role/r"));
    let session = arn("sts", "assumed-role/r/s");
    let requesters = [
        Requester::Anonymous,
        member(root.clone(), None),
        member(user.clone(), None),
        member(session.clone(), Some(role.clone())),
    ];
    for (principal, expected) in [
        ("*", [Directly; 4]),
        (ACCOUNT, [No, Directly, ByAccount, ByAccount]),
        (&root, [No, Directly, ByAccount, ByAccount]),
        ("999988887777", [No; 4]),
        (&user, [No, No, Directly, No]),
        (&role, [No, No, No, ByRole]),
        (&session, [No, No, No, Directly]),
    ] {
        let verdicts = |effect, element: &str| {
            let statement =
                json!({"Effect": effect, element: {"AWS": principal}, "Action": "*", "Resource": "*"});
            let policy = parse(statement, Attachment::Bucket("b")).unwrap();
            requesters.each_ref().map(|requester| verdict(&policy, requester, "s3:ListBucket", "b", ""))
        };
        assert_eq!(verdicts("Allow", "Principal").map(|verdict| verdict.allows), expected, "{principal}");
        assert_eq!(
            verdicts("Deny", "Principal").map(|verdict| verdict.denies),
            expected.map(|named| named > No)
        );
        let spared = verdicts("Deny", "NotPrincipal").map(|verdict| !verdict.denies);
        assert_eq!(spared, expected.map(|named| named > ByAccount), "not {principal}");
    }
}

#[test]
fn only_its_own_issuer_lets_a_web_identity_in() {
    for (principal, expected) in [
        (json!({"Federated": "id.example/realm"}), Named::Directly),
        (json!({"Federated": "arn:aws:iam::000000000000:oidc-provider/id.example/realm"}), Named::Directly),
        (json!({"Federated": "id.example"}), Named::No),
        (json!({"AWS": "*"}), Named::No),
    ] {
        let statement = json!({"Effect": "Allow", "Principal": principal, "Action": "sts:*"});
        let (policy, holder) =
            (parse(statement, Attachment::Trust), Requester::Federated("id.example/realm".into()));
        assert_eq!(
            verdict(&policy.unwrap(), &holder, "sts:AssumeRoleWithWebIdentity", "", "").allows,
            expected
        );
    }
}

#[test]
fn a_grant_to_everyone_is_public_unless_it_is_confined_to_certain_senders() {
    for (condition, is_public) in [
        (json!({}), true),
        (json!({"StringLike": {"aws:Referer": "https://example.com/"}}), true),
        (json!({"IpAddress": {"aws:SourceIp": "192.0.2.0/24"}}), false),
        (json!({"IpAddress": {"aws:SourceIp": ["192.0.2.0/24", "0.0.0.0/1"]}}), true),
        (json!({"NotIpAddress": {"aws:SourceIp": "192.0.2.0/24"}}), true),
        (json!({"StringEquals": {"aws:PrincipalAccount": ACCOUNT}}), false),
        (json!({"StringEquals": {"aws:PrincipalAccount": "anonymous"}}), true),
        (json!({"StringEqualsIfExists": {"aws:PrincipalArn": "arn:aws:iam::1:root"}}), true),
        (json!({"StringLike": {"aws:PrincipalAccount": "1*"}}), true),
    ] {
        let statement = json!({"Effect": "Allow", "Principal": "*", "Action": "*", "Resource": "*", "Condition": condition});
        assert_eq!(parse(statement, Attachment::Bucket("b")).unwrap().is_public(), is_public, "{condition}");
    }
}

#[test]
fn what_would_not_be_evaluated_is_refused_by_name() {
    for (element, value, named) in [
        ("Effect", json!("allow"), "Effect"),
        ("Action", json!("s3:GetObjcet"), "s3:GetObjcet"),
        ("Action", json!("iam:*"), "iam:*"),
        ("Action", json!([]), "empty"),
        ("NotAction", json!("*"), "both"),
        ("Resource", json!("b/*"), "ARN"),
        ("Resource", json!("arn:aws:s3:::other/*"), "not in the bucket"),
        ("Resource", json!("arn:aws:s3:::b/${aws:usrename}"), "aws:usrename"),
        ("Principal", json!({"Service": "logging.s3.amazonaws.com"}), "Service"),
        ("Principal", json!({"AWS": "ada"}), "ada"),
        ("Principal", json!({"AWS": "arn:aws:iam::111122223333:user/*"}), "wildcard"),
        ("Condition", json!({"StringEqual": {"s3:prefix": "a"}}), "StringEqual"),
        ("Condition", json!({"NullIfExists": {"s3:prefix": "true"}}), "NullIfExists"),
        ("Condition", json!({"StringEquals": {"aws:SourceVpc": "a"}}), "aws:SourceVpc"),
        ("Condition", json!({"IpAddress": {"aws:SourceIp": "10.0.0/8"}}), "10.0.0/8"),
        ("Condition", json!({"DateLessThan": {"aws:CurrentTime": "soon"}}), "soon"),
        ("Conditions", json!({}), "Conditions"),
    ] {
        let mut statement = json!({"Effect": "Deny", "Principal": "*", "Action": "*", "Resource": "*"});
        statement[element] = value;
        let refusal = parse(statement, Attachment::Bucket("b")).unwrap_err().to_string();
        assert!(refusal.contains(named), "{refusal}");
    }
    let of_tags = json!({"StringEquals": {"s3:ExistingObjectTag/keep": "yes"}});
    let keeping =
        json!({"Effect": "Deny", "Action": "s3:DeleteObject", "Resource": "*", "Condition": of_tags});
    let costly = json!({"Effect": "Deny", "Action": "*", "Resource": format!("arn:aws:s3:::{}", "${aws:Referer}".repeat(257))});
    for (statement, named) in [(keeping, "ExistingObjectTag"), (costly, "variables")] {
        assert!(parse(statement, Attachment::Identity).unwrap_err().to_string().contains(named));
    }
    let twice = r#"{"Statement": {"Effect": "Deny", "Effect": "Allow", "Action": "*", "Resource": "*"}}"#;
    assert!(Policy::parse(twice, Attachment::Identity).unwrap_err().to_string().contains("twice"));
    assert!(
        verdict(&Policy::stored(twice, Attachment::Identity), &Requester::Anonymous, "s3:x", "b", "").denies
    );
}
