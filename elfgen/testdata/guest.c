/* What the tests run under sdme-isolate, and with the shim. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

static void leave(int signal) { _exit(signal + 30); }

int main(int argc, char **argv) {
	if (!strcmp(argv[1], "open")) {
		for (int i = 2; i < argc; i++) {
			int fd = i % 2 ? open(argv[i], O_WRONLY) : openat(AT_FDCWD, argv[i], O_WRONLY | O_CLOEXEC);
			if (fd < 0)
				dprintf(1, "%d errno %d\n", fd, errno);
			else
				dprintf(fd, "%d cloexec %d\n", fd, fcntl(fd, F_GETFD)), close(fd);
		}
		return 0;
	}
	if (!strcmp(argv[1], "crash"))
		*(volatile int *)0 = 0;
	signal(SIGUSR1, leave);
	gid_t groups[2] = {0};
	char dir[99], self[99] = "";
	int count = getgroups(2, groups);
	readlink("/proc/self", self, 98);
	printf("%s pid=%d,%s ids=%d:%d groups=%d:%u,%u caps=%d%d dir=%s env=%s fd3=%d sys=%d\n", argv[0], getpid(), self, getuid(), getgid(),
	       count, groups[0], groups[1], prctl(PR_CAPBSET_READ, 21), prctl(PR_CAPBSET_READ, 0), getcwd(dir, 99), getenv("A"), fcntl(3, F_GETFD),
	       open("/proc/sys/kernel/shmmax", O_WRONLY));
	fflush(stdout);
	for (;;)
		pause();
}
