// The benchmark's NFSv3 client: one libnfs connection that keeps a fixed number of calls in
// flight. It prints the calls that it timed and the seconds that they took.
//
//   driver HOST NFS_PORT MOUNT_PORT EXPORT PATTERN ACTION NAME SIZE BLOCK DEPTH SECONDS SEED
//
// ACTION works on the file NAME, in calls of BLOCK bytes:
//   read, random-read   each byte must equal the one at the same offset in the file PATTERN
//   write               fills a new file from PATTERN with unstable writes, and commits it
//   random-write        overwrites with FILE_SYNC writes; SEED varies the bytes
//   create              makes a directory, and SIZE / BLOCK empty files in it
//   create-full         the same, and gives file i block i of PATTERN, with a FILE_SYNC write
//   remove              removes the file
// Random actions go on for SECONDS; the others end then or after SIZE bytes. What was written
// or created is read back once the clock has stopped.

#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <time.h>

#include <nfsc/libnfs.h>
#include <nfsc/libnfs-raw.h>
#include <nfsc/libnfs-raw-mount.h>
#include <nfsc/libnfs-raw-nfs.h>

#define fail(...) (fprintf(stderr, __VA_ARGS__), fputc('\n', stderr), exit(1))

enum { patience_ms = 120000 };

static struct rpc_context *rpc;
static int in_flight;

static char root_bytes[NFS3_FHSIZE], file_bytes[NFS3_FHSIZE];
static nfs_fh3 root = {{0, root_bytes}}, file = {{0, file_bytes}};

static char *pattern;
static uint64_t block, blocks, depth;
// Block i of the file holds block (i + shift) % blocks of the pattern.
static uint64_t shift;
static stable_how stability;
static bool *touched; // by block

static double now(void) {
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec + t.tv_nsec / 1e9;
}

static void sent(int result) {
	if (result != 0)
		fail("send a call: %s", rpc_get_error(rpc));
	in_flight++;
}

static void wait_until(int most_in_flight) {
	while (in_flight > most_in_flight) {
		struct pollfd p = {.fd = rpc_get_fd(rpc), .events = rpc_which_events(rpc)};
		if (poll(&p, 1, patience_ms) <= 0)
			fail("the server does not answer");
		if (rpc_service(rpc, p.revents) < 0)
			fail("connection: %s", rpc_get_error(rpc));
	}
}

static void call(int result) {
	sent(result);
	wait_until(0);
}

// Every reply starts with its status. A connection has none.
static void answered(const char *what, int status, void *reply) {
	if (status != RPC_STATUS_SUCCESS)
		fail("%s: %s", what, reply ? (char *)reply : "cancelled");
	if (reply && *(int *)reply != 0)
		fail("%s: %s", what, nfsstat3_to_str(*(int *)reply));
	in_flight--;
}

#define CALLBACK(name) static void name(struct rpc_context *context, int status, void *reply, void *extra)

CALLBACK(on_done) { answered(extra, status, reply); }

static void keep(nfs_fh3 *handle, const char *bytes, unsigned length) {
	if (length > NFS3_FHSIZE)
		fail("a handle of %u bytes", length);
	memcpy(handle->data.data_val, bytes, handle->data.data_len = length);
}

CALLBACK(on_mount) {
	answered("mount", status, reply);
	fhandle3 *found = &((mountres3 *)reply)->mountres3_u.mountinfo.fhandle;
	keep(&root, found->fhandle3_val, found->fhandle3_len);
}

CALLBACK(on_lookup) {
	answered("lookup", status, reply);
	nfs_fh3 *found = &((LOOKUP3res *)reply)->LOOKUP3res_u.resok.object;
	keep(&file, found->data.data_val, found->data.data_len);
}

static char *bytes_of(uint64_t i) { return pattern + (i + shift) % blocks * block; }

CALLBACK(on_read) {
	answered("read", status, reply);
	READ3resok *got = &((READ3res *)reply)->READ3res_u.resok;
	if (got->data.data_len != block || memcmp(got->data.data_val, bytes_of((uintptr_t)extra), block) != 0)
		fail("wrong bytes in block %lu", (unsigned long)(uintptr_t)extra);
}

CALLBACK(on_write) {
	answered("write", status, reply);
	WRITE3resok *got = &((WRITE3res *)reply)->WRITE3res_u.resok;
	if (got->count != block || got->committed < stability)
		fail("a write was short, or less stable than asked");
}

static void send_read(uint64_t i) {
	READ3args args = {.file = file, .offset = i * block, .count = block};
	sent(rpc_nfs3_read_async(rpc, on_read, &args, (void *)(uintptr_t)i));
}

static void send_write_at(nfs_fh3 to, uint64_t offset, uint64_t i) {
	WRITE3args args = {.file = to, .offset = offset, .count = block, .stable = stability, .data = {block, bytes_of(i)}};
	sent(rpc_nfs3_write_async(rpc, on_write, &args, NULL));
}

static void send_write(uint64_t i) { send_write_at(file, i * block, i); }

static const sattr3 usual_mode = {.mode = {.set_it = 1, .set_mode3_u.mode = 0755}};

static void send_create_at(diropargs3 where, rpc_cb then, void *extra) {
	CREATE3args args = {.where = where, .how = {.mode = GUARDED, .createhow3_u.g_obj_attributes = usual_mode}};
	sent(rpc_nfs3_create_async(rpc, then, &args, extra));
}

// The result is good until the next call.
static diropargs3 numbered(uint64_t i) {
	static char name[32];
	snprintf(name, sizeof name, "file-%lu", (unsigned long)i);
	return (diropargs3){file, name};
}

static void send_create(uint64_t i) { send_create_at(numbered(i), on_done, "create"); }

CALLBACK(on_create_fill) {
	answered("create", status, reply);
	post_op_fh3 *made = &((CREATE3res *)reply)->CREATE3res_u.resok.obj;
	if (!made->handle_follows)
		fail("create: no handle");
	send_write_at(made->post_op_fh3_u.handle, 0, (uintptr_t)extra);
}

static void send_create_full(uint64_t i) { send_create_at(numbered(i), on_create_fill, (void *)(uintptr_t)i); }

static void send_lookup(uint64_t i) { sent(rpc_nfs3_lookup_async(rpc, on_done, &(LOOKUP3args){numbered(i)}, "lookup")); }

static void connect_to(const char *host, const char *port, int program) {
	if (rpc)
		rpc_destroy_context(rpc);
	if (!(rpc = rpc_init_context()))
		fail("out of memory");
	call(rpc_connect_port_async(rpc, host, atoi(port), program, 3, on_done, "connect"));
	setsockopt(rpc_get_fd(rpc), IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
}

static void load_pattern(const char *path) {
	int fd = open(path, O_RDONLY);
	pattern = mmap(NULL, blocks * block, PROT_READ, MAP_SHARED | MAP_POPULATE, fd, 0);
	if (pattern == MAP_FAILED)
		fail("cannot map %s", path);
}

static void measure(void (*send)(uint64_t), bool random, double seconds, bool commit) {
	uint64_t calls = 0;
	double start = now();
	do {
		uint64_t i = random ? lrand48() % blocks : calls;
		touched[i] = true;
		send(i);
		calls++;
		wait_until(depth - 1);
	} while ((random || calls < blocks) && now() - start < seconds);
	wait_until(0);
	if (commit)
		call(rpc_nfs3_commit_async(rpc, on_done, &(COMMIT3args){.file = file}, "commit"));
	printf("%lu %.9f\n", (unsigned long)calls, now() - start);
}

static void read_back(void (*send)(uint64_t)) {
	for (uint64_t i = 0; i < blocks; i++) {
		if (touched[i])
			send(i);
		wait_until(31);
	}
	wait_until(0);
}

int main(int argc, char **argv) {
	if (argc != 13)
		fail("usage: driver HOST NFS_PORT MOUNT_PORT EXPORT PATTERN ACTION NAME SIZE BLOCK DEPTH SECONDS SEED");
	const char *action = argv[6];
	uint64_t size = atoll(argv[8]), seed = atoll(argv[12]);
	block = atoll(argv[9]), depth = atoll(argv[10]);
	double seconds = atof(argv[11]);
	if (block == 0 || size < block || depth == 0)
		fail("SIZE must hold a BLOCK, and BLOCK and DEPTH must not be 0");
	blocks = size / block;
	if (!(touched = calloc(blocks, sizeof *touched)))
		fail("out of memory");
	srand48(seed);
	load_pattern(argv[5]);

	connect_to(argv[1], argv[3], MOUNT_PROGRAM);
	call(rpc_mount3_mnt_async(rpc, on_mount, argv[4], NULL));
	connect_to(argv[1], argv[2], NFS_PROGRAM);
	diropargs3 where = {root, argv[7]};

	if (strcmp(action, "write") == 0)
		send_create_at(where, on_done, "create");
	if (strcmp(action, "create") == 0 || strcmp(action, "create-full") == 0)
		sent(rpc_nfs3_mkdir_async(rpc, on_done, &(MKDIR3args){where, usual_mode}, "mkdir"));
	wait_until(0);
	call(rpc_nfs3_lookup_async(rpc, on_lookup, &(LOOKUP3args){where}, NULL));

	if (strcmp(action, "read") == 0) {
		measure(send_read, false, seconds, false);
	} else if (strcmp(action, "random-read") == 0) {
		measure(send_read, true, seconds, false);
	} else if (strcmp(action, "write") == 0) {
		stability = UNSTABLE;
		measure(send_write, false, seconds, true);
		read_back(send_read);
	} else if (strcmp(action, "random-write") == 0) {
		stability = FILE_SYNC, shift = seed;
		measure(send_write, true, seconds, false);
		read_back(send_read);
	} else if (strcmp(action, "create") == 0) {
		measure(send_create, false, seconds, false);
		read_back(send_lookup);
	} else if (strcmp(action, "create-full") == 0) {
		stability = FILE_SYNC;
		measure(send_create_full, false, seconds, false);
	} else if (strcmp(action, "remove") == 0) {
		double start = now();
		call(rpc_nfs3_remove_async(rpc, on_done, &(REMOVE3args){where}, "remove"));
		printf("1 %.9f\n", now() - start);
	} else {
		fail("unknown action %s", action);
	}
	return 0;
}
