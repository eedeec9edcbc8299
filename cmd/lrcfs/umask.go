package main

import "syscall"

// userUmask is the one that we were started with, for the programs that we run.
var userUmask int

// tameUmask keeps our own files and directories open to us. What the umask takes
// from others, it still does.
func tameUmask() {
	userUmask = syscall.Umask(0o077)
	syscall.Umask(userUmask &^ 0o700)
}

// withUserUmask is for a moment in which nothing else makes files.
func withUserUmask(fn func() error) error {
	defer syscall.Umask(syscall.Umask(userUmask))
	return fn()
}
