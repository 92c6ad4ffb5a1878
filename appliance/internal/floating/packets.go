package floating

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"

	"github.com/nearside/nearside/appliance/internal/clientconn"
)

// gratuitousARP is an ARP announcement (RFC 5227, section 2.3).
func gratuitousARP(address netip.Addr, hardware net.HardwareAddr) []byte {
	header := []byte{0, 1, 0x08, 0x00, 6, 4, 0, 1} // Ethernet, IPv4, their lengths, a request
	return slices.Concat(header, hardware, address.AsSlice(), make([]byte, 6), address.AsSlice())
}

// neighbourAdvertisement is an unsolicited one (RFC 4861, sections 4.4 and
// 7.2.6). The kernel fills in the checksum.
func neighbourAdvertisement(address netip.Addr, hardware net.HardwareAddr) []byte {
	const advertisement, override, targetAddressOption = 136, 0x20, 2
	header := []byte{advertisement, 0, 0, 0, override, 0, 0, 0}
	return slices.Concat(header, address.AsSlice(), []byte{targetAddressOption, 1}, hardware)
}

// tickle is a TCP segment that acknowledges nothing that was sent. The client
// answers it with its true sequence numbers (RFC 9293, section 3.10.7.4), and
// our kernel, which knows no such connection, answers that with a reset that
// the client believes. It does no harm to a connection that is alive.
func tickle(ends clientconn.Ends) []byte {
	const size, ack, protocol = 20, 0x10, 6
	segment := make([]byte, size)
	binary.BigEndian.PutUint16(segment[0:], ends.Server.Port())
	binary.BigEndian.PutUint16(segment[2:], ends.Client.Port())
	segment[12], segment[13] = size/4<<4, ack
	binary.BigEndian.PutUint16(segment[14:], 1024) // the window

	// The pseudo-headers of IPv4 and IPv6 differ only in order and in zeros.
	sum := uint32(protocol + size)
	for word := range slices.Chunk(slices.Concat(ends.Server.Addr().AsSlice(), ends.Client.Addr().AsSlice(), segment), 2) {
		sum += uint32(binary.BigEndian.Uint16(word))
	}
	for sum>>16 != 0 {
		sum = sum>>16 + sum&0xffff
	}
	binary.BigEndian.PutUint16(segment[16:], ^uint16(sum))
	return segment
}
