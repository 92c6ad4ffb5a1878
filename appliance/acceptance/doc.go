// Package acceptance tests the nearside program from outside: real clients
// mount it, and a real server is its home, across a simulated link. It holds
// only tests; docs/testing.md describes them.
package acceptance
