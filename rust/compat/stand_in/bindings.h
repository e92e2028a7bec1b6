/* SPDX-License-Identifier: GPL-2.0 */
/* What bindgen reads for the stand-in. */

#include "../../helpers.c"
#include "helpers.c"
