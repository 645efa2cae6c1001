import pytest

from scanrig.files.text import read_text


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", "Hält 37 °C"),
        ("cp1252", "°C"),
        ("cp1252", "Température du cœur, ±0,2 °C – m³/h"),
        ("cp1252", "Größe des Rührkessels"),
        ("cp1250", "Temperatura płaszcza, zawór mieszający"),
        ("cp1251", "Температура рубашки реактора"),
        ("cp1251", "Температура, °C"),
        ("cp1253", "Θερμοκρασία του αντιδραστήρα"),
        ("cp932", "ジャケットの温度を保つ"),
        ("gbk", "反应器的夹套温度和冷却水流量"),
        ("cp949", "반응기의 재킷 온도를 유지합니다"),
    ],
)
def test_a_few_words_in_a_windows_code_page_read_as_they_were_written(tmp_path, encoding, words):
    text = f'format = 1\nname = "tank"\ndescription = "{words}"\n' + "period = 1\n" * 50
    (tmp_path / "file").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "file") == text
