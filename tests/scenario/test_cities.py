import pytest

from spacenet.readers.places.cities import Gazetteer
from spacenet.scenario.loading import load_scenario


@pytest.fixture(scope="module")
def gazetteer():
    return Gazetteer()


@pytest.mark.parametrize(
    ("text", "lat_deg", "lon_deg"),
    [
        ("London", 51.5, -0.1),
        ("london, Canada", 43.0, -81.2),
        ("new-york", 40.7, -74.0),
        ("SAO PAULO", -23.5, -46.6),
        ("St Petersburg", 59.9, 30.3),
        ("Bombay", 19.1, 72.9),
        ("東京", 35.7, 139.7),
        ("Portland, Maine", 43.7, -70.3),
        ("Cambridge, UK", 52.2, 0.1),
        ("Springfield, IL, US", 39.8, -89.6),
        ("Singapore", 1.3, 103.8),
    ],
)
def test_a_city_is_where_the_atlas_has_it(gazetteer, text, lat_deg, lon_deg):
    city = gazetteer.find(text)
    assert (city.lat_deg, city.lon_deg) == pytest.approx((lat_deg, lon_deg), abs=0.1)


def test_a_district_is_not_mistaken_for_the_city_round_it(gazetteer):
    assert gazetteer.find("New Delhi").name == "New Delhi"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Springfield", r"(?s)several cities.*Springfield, MO, US \(lat.*Springfield, MA, US"),
        ("Valencia", r"(?s)Valencia, VE.*Valencia, ES"),
        ("Kathmanduu", "Did you mean 'Kathmandu'"),
        ("Tokyo, France", r"(?s)is known in 'France'.*Tokyo, JP"),
        ("France", "put both in quotes"),
        ("OR", "put both in quotes"),
        ("London, California", "is known in 'California'"),
    ],
)
def test_a_name_that_is_unclear_gets_the_choices(gazetteer, text, message):
    with pytest.raises(ValueError, match=message):
        gazetteer.find(text)


def test_cities_and_coordinates_mix_and_the_choices_are_noted():
    stations = ["London", {"home": "Tokyo"}, {"name": "buoy", "lat": "10 S", "lon": 5}]
    scenario = load_scenario("s4", {"stations": stations, "flows": [["london", "HOME"]]})
    assert [round(station.lat_deg) for station in scenario.stations.values()] == [52, 36, -10]
    assert scenario.flow_pairs == (("London", "home"),)
    assert [note.partition(" (")[0] for note in scenario.notes] == [
        "Station London is London, GB",
        "Station home is Tokyo, JP",
    ]
