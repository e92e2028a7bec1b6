# SPDX-License-Identifier: GPL-2.0
# vm: none stock 6.12-arm64-16k
"""A volume moves between machines that differ in architecture, page size and kernel."""

from boots import BootTest


class Travel(BootTest):
    route: tuple[str, ...] = ("stock", "6.12-arm64-16k", "stock")

    def test_what_one_kernel_wrote_is_equal_on_the_next(self) -> None:
        for stop, kernel in enumerate(self.route):
            output = self.boot("traveller.py", str(stop), options=f"--kernel {kernel}")
            print(output, end="", flush=True)
            self.assertIn(f"stop {stop} is done", output)
