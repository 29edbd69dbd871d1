//! `larder plan`, and how it and `larder dev` read files.

use std::{collections::BTreeSet, fs};

use larder_e2e::{
    dev::{cache, larder, resource},
    run,
};
use serde_json::{Value, json};

fn nodes(count: usize) -> Vec<Value> {
    let labels = |i: usize| json!({"topology.kubernetes.io/zone": format!("z{}", i % 3), "kubernetes.io/hostname": format!("n{i}"), "spot": (i == 0).to_string()});
    (0..count)
        .map(
            |i| json!({"apiVersion": "v1", "kind": "Node", "metadata": {"name": format!("n{i}"), "labels": labels(i)}}),
        )
        .collect()
}

fn list(items: &[Value]) -> Vec<u8> {
    json!({"apiVersion": "v1", "kind": "List", "items": items}).to_string().into()
}

fn plan_text(resources: &[u8], nodes: &[u8], previous: Option<&Value>, flags: &[&str]) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("shop.yaml"), resources).unwrap();
    fs::write(folder.path().join("nodes.yaml"), nodes).unwrap();
    previous.inspect(|plan| fs::write(folder.path().join("before.json"), plan.to_string()).unwrap());
    let mut command = larder();
    command.current_dir(folder.path()).args(["plan", "-f", "shop.yaml", "--nodes", "nodes.yaml"]).args(flags);
    run(command.args(previous.map(|_| "--previous=before.json")))
}

fn plan(resources: &[u8], nodes: &[u8], previous: Option<&Value>) -> Value {
    serde_json::from_str(&plan_text(resources, nodes, previous, &["-o", "json"]).unwrap()).unwrap()
}

#[test]
fn a_plan_spreads_copies_and_the_next_moves_only_what_it_must() {
    let resources = cache("sessions", "copies: 3, partitions: 120");
    let first = plan(resources.as_bytes(), &list(&nodes(9)), None);
    let member = |plan: &Value, name: &Value| {
        plan["members"].as_array().unwrap().iter().find(|member| member["name"] == *name).cloned()
    };
    for owners in first["caches"][0]["partitions"].as_array().unwrap() {
        let zone = |name| member(&first, name).unwrap()["scaleUnit"].as_str().unwrap()[..3].to_owned();
        assert_eq!(owners.as_array().unwrap().iter().map(zone).collect::<BTreeSet<_>>().len(), 3);
    }
    let again = plan(resources.as_bytes(), &list(&nodes(9)), Some(&first));
    assert_eq!(again["caches"][0]["partitions"], first["caches"][0]["partitions"]);

    let fewer = plan(resources.as_bytes(), &list(&nodes(9)[1..]), Some(&first));
    assert_eq!(fewer["caches"][0]["moved"], 40);
    for now in fewer["members"].as_array().unwrap() {
        assert_eq!(member(&first, &now["name"]).unwrap()["scaleUnit"], now["scaleUnit"]);
    }
}

#[test]
fn the_tree_shows_each_unit_and_says_why_less_is_survived_than_was_asked() {
    let resources = cache("sessions", "placement: {minSeparation: zone}");
    let one_zone: Vec<Value> = nodes(4).into_iter().step_by(3).collect();
    let text = plan_text(resources.as_bytes(), &list(&one_zone), None, &["--members-per-node", "2"]).unwrap();
    let rows: Vec<String> = text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    for row in [
        "region (unknown) 1 2048 1024",
        "└─ zone z0 1.1 2048 1024",
        "└─ n3-1 1.1.2.2 512 256 up",
        "sessions 1024 2048 of 2048 0 host",
    ] {
        assert!(rows.iter().any(|found| found == row), "{row:?} is not in\n{text}");
    }
    assert!(
        text.contains(
            "The loss of a zone is not survived. The members' nodes have 1 distinct topology.kubernetes.io/zone"
        ),
        "{text}"
    );
}

#[test]
fn node_rules_keep_copies_off_nodes_that_are_too_likely_to_fail() {
    let rules = resource(
        "CacheCluster",
        "shop",
        "topology: {nodeRules: [{matchLabels: {spot: 'true'}, failureProbability: 0.05}]}",
    );
    let plan =
        plan((rules + &cache("a", "placement: {maxFailureProbability: 0.01}")).as_bytes(), &list(&nodes(6)), None);
    assert_eq!((&plan["members"][0]["node"], &plan["members"][0]["copies"]), (&json!("n0"), &json!(0)));
}

#[test]
fn files_are_read_however_they_were_saved() {
    let (example, nodes_json) =
        (include_str!("../../../examples/shop.yaml"), String::from_utf8(list(&nodes(3))).unwrap());
    let expected = plan(example.as_bytes(), nodes_json.as_bytes(), None);
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{}", text.replace('\n', "\r\n")).encode_utf16().flat_map(order).collect()
    };
    type Saving<'a> = &'a dyn Fn(&str) -> Vec<u8>;
    let savings: [Saving; 5] = [
        &|text| format!("\u{feff}{text}").into(),
        &|text| text.replace('\n', "\r\n").into(),
        &|text| utf16(text, u16::to_le_bytes),
        &|text| utf16(text, u16::to_be_bytes),
        &|text| {
            format!("---\n# nothing\n---\n{text}\n---\napiVersion: apps/v1\nkind: Deployment\nspec: {{odd: 1}}\n---\n")
                .into()
        },
    ];
    for (index, save) in savings.iter().enumerate() {
        assert!(plan(&save(example), &save(&nodes_json), None) == expected, "saving {index}");
    }
    let spec = json!({"cluster": "shop", "ttl": null});
    let listed = list(&[
        json!({"apiVersion": "larder.dev/v1alpha1", "kind": "NamedCache", "metadata": {"name": "a"}, "spec": spec, "status": {}}),
    ]);
    assert!(
        plan(&listed, nodes_json.as_bytes(), None)
            == plan(cache("a", "copies: 2").as_bytes(), nodes_json.as_bytes(), None)
    );
}

#[test]
fn an_error_gives_the_file_the_resource_and_the_field() {
    let with_cache = |other: String| cache("a", "copies: 2") + &other;
    for (resources, error) in [
        (
            cache("a", "placement: {strategi: Nearest}"),
            "shop.yaml: NamedCache a: spec.placement.strategi: unknown field",
        ),
        (cache("a", "copies: two"), "shop.yaml: NamedCache a: spec.copies: invalid type"),
        (cache("a", "copies: 0"), "shop.yaml: NamedCache a: spec.copies: must be from 1 to 16"),
        (cache("a", "ttl: 1d"), "shop.yaml: NamedCache a: spec.ttl: must be a duration"),
        (cache("a", "mode: Sharded"), "shop.yaml: NamedCache a: spec.mode: unknown variant `Sharded`"),
        (
            cache("a", "placement: {minSeparation: zome}"),
            "shop.yaml: NamedCache a: spec.placement.minSeparation: \"zome\" is none of",
        ),
        (resource("NamedCache", "a", "clutser: shop"), "shop.yaml: NamedCache a: spec.clutser: unknown field"),
        (with_cache(cache("a", "copies: 3")), "shop.yaml: NamedCache a: metadata.name: the file has two"),
        (with_cache(resource("NamedCash", "b", "")), "shop.yaml: NamedCash b: kind: must be one of"),
        (
            with_cache(resource("TierPolicy", "t", "tiers: [{postgres: {tabel: x}}]")),
            "TierPolicy t: spec.tiers[0].postgres.tabel: unknown",
        ),
        ("kind: [".into(), "shop.yaml: "),
    ] {
        let said = plan_text(resources.as_bytes(), &list(&nodes(1)), None, &[]).unwrap_err();
        assert!(said.contains(error), "{said:?} lacks {error:?}");
    }
    assert!(
        plan_text(cache("a", "copies: 1").as_bytes(), b"", None, &[])
            .unwrap_err()
            .contains("nodes.yaml: it has no Node")
    );
}

#[test]
fn a_node_is_never_left_out_silently() {
    let resources = cache("a", "copies: 2");
    for (field, value, error) in [
        ("kind", json!("Nod"), "nodes.yaml: Nod n1: kind: Kubernetes has no such kind"),
        ("kind", json!("node"), "nodes.yaml: node n1: kind: "),
        ("kind", Value::Null, "nodes.yaml: a resource without a kind: n1: kind: is missing"),
        ("apiVersion", json!("apps/v1"), "nodes.yaml: Node n1: apiVersion: must be v1"),
    ] {
        let mut all = nodes(3);
        all[1][field] = value;
        let said = plan_text(resources.as_bytes(), &list(&all), None, &[]).unwrap_err();
        assert!(said.contains(error), "{said:?} lacks {error:?}");
    }
}

#[test]
fn a_resource_is_never_left_out_silently() {
    for (document, error) in [
        ("{apiVersion: v1, kind: Secert, metadata: {name: db}}", "Secert db: kind: "),
        ("{apiVersion: core/v1, kind: Secret, metadata: {name: db}}", "Secret db: apiVersion: must be v1"),
        ("{kind: Secret, metadata: {name: db}}", "Secret db: apiVersion: must be v1"),
        ("{apiVersion: larder.io/v1, kind: NamedCash, metadata: {name: b}}", "NamedCash b: kind: must be one of"),
        ("{kind: NamedCash, metadata: {name: b}}", "NamedCash b: kind: is not known"),
        ("{apiVersion: v1, kind: Lsit, items: []}", "Lsit (no name): kind: "),
        ("{apiVersion: v1, kind: List, itmes: []}", "document 2: List: items: is missing"),
    ] {
        let resources = format!("{}---\n{document}", cache("a", "copies: 2"));
        let said = plan_text(resources.as_bytes(), &list(&nodes(1)), None, &[]).unwrap_err();
        assert!(said.contains(error), "{said:?} lacks {error:?}");
    }
}

#[test]
fn resources_of_other_programs_are_passed_over() {
    let mut resources = cache("a", "copies: 2");
    for (version, kind) in [("v1", "Service"), ("aws.example/v1", "Secret"), ("teleport.example/v1", "AccessList")] {
        resources += &format!("---\n{{apiVersion: {version}, kind: {kind}, metadata: {{name: other}}, spec: 1}}\n");
    }
    assert_eq!(plan(resources.as_bytes(), &list(&nodes(2)), None)["caches"][0]["name"], "a");
}
