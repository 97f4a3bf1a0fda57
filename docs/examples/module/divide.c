// SPDX-License-Identifier: MIT
// A module with a bug. It divides by each number that is written to /sys/module/divide/parameters/by, even by zero.
#include <linux/module.h>

static int quotient;
module_param(quotient, int, 0444);

static noinline void divide(int by)
{
	quotient = 1000 / by;
	pr_info("divide: the quotient is %d\n", quotient);
}

static int set_by(const char *text, const struct kernel_param *parameter)
{
	int by;
	int error = kstrtoint(text, 10, &by);

	if (!error)
		divide(by);
	return error;
}

module_param_call(by, set_by, NULL, NULL, 0200);
MODULE_DESCRIPTION("Divides by what it is told to");
MODULE_LICENSE("Dual MIT/GPL");
