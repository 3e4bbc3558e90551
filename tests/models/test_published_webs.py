"""Food webs in the forms in which they are published."""

import networkx
import pandas as pd
import pytest
from pytest import approx

import omnisa

CHAIN = [("alga", "flea"), ("flea", "fish")]
FORMS = {
    "r.csv": '"","V1","V2","V3"\n"alga",0,1,0\n"flea",0,0,1\n"fish",0,0,0',
    "ecopath.csv": "Prey \\ predator;flea;fish\nalga;1;\nflea;;0,6\nImport;;0,4",
    "counted.csv": ",Number of hosts,flea,fish,loner\nalga,31,2,0,0\nflea,12,0,4,0",
    "shares.csv": "resource,consumer,diet.fraction\nalga,flea,1\nflea,fish,1\nalga,fish,0",
    "named.csv": "Predator_name,Prey_name\nflea,alga\nfish,flea",
    "numbered.txt": "\t\t1\t2\t3\n1\talga\t0\t1\t0\n2\tflea\t0\t0\t1\n3\tfish\t0\t0\t0",
    "pajek.net": '*Vertices 3\n1 "alga"\n2 "flea"\n3 "fish"\n*Arcs\n1 2 1.0\n2 3 1.0\n',
    "graph.graphml": "\n".join(networkx.generate_graphml(networkx.DiGraph(CHAIN))),
}


def load(tmp_path, text, name="web.csv", **more):
    (tmp_path / name).write_text(text, "utf-8")
    return omnisa.load_model({"web": name, "dynamics": "allometric", **more}, tmp_path)


def links(model):
    labels = [state.label for state in model.states.values()]
    return [
        (labels[resource], labels[consumer]) for consumer, resource, *_ in model.web_terms.links
    ]


@pytest.mark.parametrize("name", FORMS)
def test_each_form_is_one_chain_and_says_so(name, tmp_path, caplog):
    assert links(load(tmp_path, FORMS[name], name)) == CHAIN
    assert (
        "3 species and 2 links. Producers, as they eat nothing: alga. Top species: fish."
        in caplog.text
    )
    assert ("no link: loner" in caplog.text) == ("loner" in FORMS[name])


def test_a_bare_matrix_a_graph_and_data_frames(tmp_path):
    assert links(load(tmp_path, "0,1,0\n0,0,1\n0,0,0")) == [("1", "2"), ("2", "3")]
    graph = networkx.DiGraph(CHAIN)
    for given in (graph, networkx.to_pandas_edgelist(graph), networkx.to_pandas_adjacency(graph)):
        assert links(omnisa.load_model({"web": given, "dynamics": "allometric"})) == CHAIN


def test_masses_from_gateway_and_from_cheddar(tmp_path):
    gateway = load(
        tmp_path,
        "con.taxonomy,res.taxonomy,con.mass.mean.g.,res.mass.mean.g.,con.metabolic.type\n"
        "flea,alga,0.5,0.25,invertebrate\nfish,flea,2,-999,ectotherm vertebrate",
        dynamics="allometric_temperature",
    )
    (folder := tmp_path / "lake").mkdir()
    (folder / "trophic.links.csv").write_text("resource,consumer\nalga,flea\nflea,fish")
    (folder / "properties.csv").write_text("title,M.units\nLake,kg")
    (folder / "nodes.csv").write_text(
        "node,category,M\nalga,producer,25e-5\nflea,,5e-4\nfish,vert.ecto,2e-3"
    )
    cheddar = omnisa.load_model({"web": folder, "dynamics": "allometric_temperature"})
    assert cheddar.states == gateway.states and cheddar.definitions == gateway.definitions
    assert "2.0**-0.8" in cheddar.definitions["attack_fish"] and "Z" not in cheddar.parameters


def test_shares_weigh_the_levels_only_of_allometric_webs(tmp_path):
    text = "Group,krill,fish,seal,whale\nplankton,1,0,0,0\nkrill,0,1,0,0.999\n"
    text += "fish,0,0,1,0\nseal,0,0,0,0.001"
    weighted, plain = (load(tmp_path, text, dynamics=d) for d in ("allometric", "holling2"))
    assert (weighted.states["whale"].level, plain.states["whale"].level) == (3, 4)
    assert [link[2] for link in weighted.web_terms.links if link[0] == 3] == approx([0.999, 0.001])


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (
            "Pond,algae,flea,fish\nalgae,0,0,0\nflea,1,0,0\nfish,0,1,1",
            "upside down: algae is a top",
        ),
        (
            "Pond,Amphipod valida,fish\nalgae,1,0\nAmpipod valida,0,1",
            "'Ampipod valida' eats nothing",
        ),
        (
            "prey,predator\ndetritus,worm\nmayfly,worm",
            "nothing: mayfly. Detritus, as a supply: detritus",
        ),
    ],
)
def test_what_looks_wrong_is_named(tmp_path, caplog, text, notice):
    load(tmp_path, text)
    assert notice in caplog.text


def test_a_node_table_opens_a_closed_loop(tmp_path):
    text = "resource,consumer\ndino a,dino b\ndino b,dino a"
    with pytest.raises(omnisa.InputError, match="has the class producer"):
        load(tmp_path, text)
    nodes = pd.DataFrame({"species": ["Dino_a"], "class": ["producer"]})
    assert links(load(tmp_path, text, nodes=nodes)) == [("dino a", "dino b")]
    with pytest.raises(omnisa.InputError, match="dino b has no mass"):
        load(tmp_path, text, nodes=nodes.assign(mass_g=1.0))
