package optimizer

import "github.com/manx-proxy/manx/optimizer/api"

// Advice has moved.
//
// Deprecated: Use [api.Advice].
type Advice = api.Advice

// Backend has moved.
//
// Deprecated: Use [api.Backend].
type Backend = api.Backend

// Cluster has moved.
//
// Deprecated: Use [api.Cluster].
type Cluster = api.Cluster

// Database has moved.
//
// Deprecated: Use [api.Database].
type Database = api.Database

// Health has moved.
//
// Deprecated: Use [api.Health].
type Health = api.Health

// Site has moved.
//
// Deprecated: Use [api.Site].
type Site = api.Site
