# SPDX-License-Identifier: GPL-2.0
# vm: none
"""Large volumes in little memory."""

from boots import BootTest


class SmallMachine(BootTest):
    image_size = 8 << 30

    def test_128_mib_of_memory_fill_churn_and_check_8_gib(self) -> None:
        print(self.boot("frugal.py", "churn", options="--mem 128M --cpus 1"), flush=True)


class LargeVolume(BootTest):
    image_size = 1 << 40

    def test_an_idle_tib_takes_under_32_mib(self) -> None:
        print(self.boot("frugal.py", "idle"), flush=True)
