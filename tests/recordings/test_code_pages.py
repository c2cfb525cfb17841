import pytest

from difffilter.recordings.code_pages import likeliest_code_page

# ruff: noqa: RUF001
WORDS = {
    "gb18030": [
        "示范电厂,保护单元",
        "甲线",
        "A相电压",
        "青龙变",
        "3号主变高压侧",
        "白沙湾",
        "昆明",
        "零序电流",
        "伏",
    ],
    "cp1251": [
        "ПС Северная",
        "кВ",
        "В",
        "Ток фазы А",
        "ТЭЦ-2",
        "Напряжение",
        "Iа,кА",
        "ВЛ 110",
        "ввод",
        "Юг",
    ],
    "cp866": ["ПС Северная", "Ток фазы А", "Напряжение", "ОТКЛЮЧЕНИЕ"],
    "cp1252": ["Süd", "°C", "µs", "Pressão", "Tensión de línea", "Größe", "Poste à Orléans", "Malmö", "mm²"],
    "cp932": ["電圧", "変電所", "チャンネル1"],
    "cp949": ["전압", "서울변전소", "A상 전류"],
    "big5": ["電壓", "變電所", "A相電流"],
}


@pytest.mark.parametrize(("encoding", "text"), [(e, text) for e, texts in WORDS.items() for text in texts])
def test_a_few_words_are_enough(encoding, text):
    assert likeliest_code_page(f"{text},1999\r\n3,3A,0D\r\n".encode(encoding)) == encoding
