"""Recipes as people write and save them."""

from pathlib import Path

import pytest

from scanrig import InputError, load
from scanrig.project.recipes import RecipeFile, find_recipes, fit_recipe

TESTS = Path(__file__).parents[1]
SAMPLE = TESTS / "formats" / "recipe-1.toml"


@pytest.fixture(scope="module")
def kettle():
    return load(TESTS / "records/batches/kettle.toml").spec


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_recipe_of_format_1_reads_alike_however_windows_saved_it(kettle, tmp_path, encoding):
    (path := tmp_path / "r.toml").write_text(SAMPLE.read_text("utf-8"), encoding, newline="\r\n")
    recipe = fit_recipe(RecipeFile.read(path), kettle, None)
    assert (recipe.spec.name, recipe.parameters) == ("Bière <b>forte</b>", {"rate": 20})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("20", "51", "r.toml: parameters.rate: 51 is outside the range 1 to 50"),
        ("20", "nan", "r.toml: parameters.rate: "),
        ("20", "2,5", "write decimals with a point"),
        ("rate", "rte", 'parameters.rte: brew has no parameter "rte"; did you mean "rate"?'),
        ('"brew"', '"culture"', "is the recipe for another project?"),
        ("\nseq", '\nproject = "still"\nseq', 'this recipe is for "still", not for "kettle"'),
        ("parameters", "params", 'no key "params"; did you mean "parameters"?'),
        ("format = 1", 'format = "1"', "write format = 1"),
        ("format = 1", "format = 2", "upgrade scanrig"),
    ],
)
def test_a_wrong_recipe_is_refused_with_the_key_and_the_fix(kettle, old, new, message):
    with pytest.raises(InputError) as refusal:
        fit_recipe(RecipeFile("r.toml", SAMPLE.read_text("utf-8").replace(old, new)), kettle, None)
    assert message in str(refusal.value)


def test_a_templates_recipes_are_offered_for_each_of_its_units():
    project = load("fermenters")
    offered = find_recipes(project.path, project.spec)
    assert list(offered) == ["recipe-high-rate.toml", "recipe-standard.toml"]
    for path in offered.values():
        assert fit_recipe(RecipeFile.read(path), project.spec, "R3").sequence == "R3.culture"
