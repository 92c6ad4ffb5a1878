// Preloaded into User-Mode Linux by `guest`. UML 6.1 keeps a process's vector registers in a
// buffer of fixed size, and on a processor with more state than that (AMX) the host refuses
// to take the short buffer back. This fills in the rest from the process's present state.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <elf.h>
#include <errno.h>
#include <stdarg.h>
#include <string.h>
#include <sys/ptrace.h>
#include <sys/types.h>
#include <sys/uio.h>

static long (*next_ptrace)(enum __ptrace_request, ...);

__attribute__((constructor)) static void find_next(void) { next_ptrace = dlsym(RTLD_NEXT, "ptrace"); }

long ptrace(enum __ptrace_request request, ...) {
	va_list args;
	va_start(args, request);
	pid_t pid = va_arg(args, pid_t);
	void *address = va_arg(args, void *);
	void *data = va_arg(args, void *);
	va_end(args);

	long result = next_ptrace(request, pid, address, data);
	if (result == 0 || request != PTRACE_SETREGSET || (long)address != NT_X86_XSTATE || errno != EFAULT)
		return result;

	static char state[1 << 16]; // UML has one processor and small stacks
	struct iovec *part = data, whole = {state, sizeof state};
	if (next_ptrace(PTRACE_GETREGSET, pid, address, &whole) != 0 || part->iov_len > whole.iov_len)
		return -1;
	memcpy(state, part->iov_base, part->iov_len);
	return next_ptrace(request, pid, address, &whole);
}
