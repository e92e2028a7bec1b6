# SPDX-License-Identifier: GPL-2.0
# vm: none all
"""One volume visits every kernel of Debian's."""

import test_travel
from boots import KERNELS


class Travel(test_travel.Travel):
    route = (*(it for it in KERNELS if it != "debug"), "stock")
