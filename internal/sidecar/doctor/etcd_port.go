package doctor

import (
	"log/slog"
	"slices"

	"github.com/manx-proxy/manx/backends/etcd"
	"github.com/manx-proxy/manx/internal/sidecar"
	"github.com/manx-proxy/manx/internal/sidecar/config"
	"github.com/manx-proxy/manx/internal/support/httpapi"
)

// checkEtcdPort says what clients of --etcd-bind will meet, as far as the settings tell.
func checkEtcdPort(s *config.Settings) []finding {
	if s.EtcdFront.Bind == "" {
		return nil
	}
	findings := []finding{checkEtcdPortTLS(s)}
	if s.KeepsKeyValueClosed() {
		findings = append(findings, passed("kv port", "it stays closed, since it would lend the sidecar's etcd login "+
			"to anybody; --kv-token opens it"))
	}
	return findings
}

func checkEtcdPortTLS(s *config.Settings) finding {
	const subject = "etcd port"
	bind := s.EtcdFront.Bind
	listenerTLS, err := sidecar.ListenerTLS(s, slog.New(slog.DiscardHandler))
	switch {
	case err != nil:
		return failed("files", err.Error())
	case s.ProxyCAFile != "":
		return passed(subject, bind+" requires TLS and a client certificate, whose name is no login to etcd")
	case listenerTLS != nil:
		return passed(subject, bind+" requires TLS; clients write https://")
	case httpapi.IsLoopback(bind):
		return passed(subject, bind+" is plain; clients write http://")
	default:
		return warned(subject, bind+" is plain, so passwords and values can be read on the network; "+
			"bind to 127.0.0.1, or set --proxy-cert-file")
	}
}

// checkEtcdClients says with what rights the clients of --etcd-bind get in.
func checkEtcdClients(s *config.Settings, reached []etcd.SurveyedMember) []finding {
	hasRead := slices.ContainsFunc(reached, func(m etcd.SurveyedMember) bool { return m.ReadErr == nil })
	if s.EtcdFront.Bind == "" || !hasRead {
		return nil
	}
	const subject = "clients"
	areLoginsOff := slices.ContainsFunc(reached, func(m etcd.SurveyedMember) bool { return m.ServesAnybody })
	hasCertificate := s.Etcd.CertFile != ""
	hasOwnRights := hasCertificate || s.Etcd.Username != ""
	switch {
	case s.EtcdFront.LendsLogin() && hasOwnRights:
		return []finding{warned(subject, "one without a login gets the rights of the sidecar's user or certificate; "+
			"unless that is meant, drop --etcd-client-auth=none")}
	case areLoginsOff && hasCertificate:
		return []finding{failed(subject, "all are refused: etcd has logins turned off, so they would get in by the "+
			"sidecar's certificate; run etcdctl auth enable, or allow that with --etcd-client-auth=none")}
	case areLoginsOff:
		return []finding{passed(subject, "they need no login")}
	default:
		return []finding{passed(subject, "each logs in with its own name and password")}
	}
}
