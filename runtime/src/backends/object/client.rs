//! Making a client for S3 or Azure. This connects to nothing.

use super::Object;
use super::connector::Connector;
use super::credentials::Variables;
use super::url::{Provider, check_endpoint, check_name};
use leap_sdk::{Setup, SetupError};
use object_store::aws::AmazonS3Builder;
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::list::PaginatedListStore;
use object_store::path::Path;
use object_store::{ObjectStore, RetryConfig};
use std::sync::Arc;

pub trait Client: ObjectStore + PaginatedListStore {}
impl<T: ObjectStore + PaginatedListStore> Client for T {}

pub struct Target {
    pub provider: Provider,
    pub name: String,
    pub prefix: Path,
    pub keys: Object,
}

impl Target {
    /// Given no credentials, `object_store` asks the metadata service: so that is refused here,
    /// unless it was asked for. Nothing else of the environment reaches it.
    pub fn connect(&self) -> Setup<Arc<dyn Client>> {
        let variables = Variables::read(self.keys.credentials_file.as_deref())?;
        let once = RetryConfig { max_retries: 0, ..RetryConfig::default() };
        match self.provider {
            Provider::S3 => self.s3(&variables, once),
            Provider::Azure => self.azure(&variables, once),
        }
    }

    fn s3(&self, variables: &Variables, retry: RetryConfig) -> Setup<Arc<dyn Client>> {
        let mut builder = AmazonS3Builder::new().with_bucket_name(&self.name).with_retry(retry);
        if !self.keys.instance_credentials {
            let pair = variables
                .get(&["AWS_ACCESS_KEY_ID"])?
                .zip(variables.get(&["AWS_SECRET_ACCESS_KEY"])?);
            let (id, secret) =
                pair.ok_or_else(|| variables.lack("AWS_ACCESS_KEY_ID or AWS_SECRET_ACCESS_KEY"))?;
            builder = builder.with_access_key_id(id).with_secret_access_key(secret);
            if let Some(token) = variables.get(&["AWS_SESSION_TOKEN"])? {
                builder = builder.with_token(token);
            }
        }
        let region = variables.get(&["AWS_REGION", "AWS_DEFAULT_REGION"])?;
        if let Some(region) = self.keys.region.clone().or(region) {
            check_name("region", &region)?;
            builder = builder.with_region(region);
        }
        let endpoint =
            variables.get(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"])?;
        let endpoint = self.keys.endpoint.clone().or(endpoint);
        let is_tls = uses_tls(endpoint.as_deref())?;
        if let Some(endpoint) = endpoint {
            builder = builder.with_endpoint(endpoint);
        }
        // TLS guards the data already, so it need not be hashed as well.
        let builder =
            builder.with_unsigned_payload(is_tls).with_http_connector(Connector::new(is_tls)?);
        Ok(Arc::new(builder.build().map_err(unfit)?))
    }

    fn azure(&self, variables: &Variables, retry: RetryConfig) -> Setup<Arc<dyn Client>> {
        let account = variables.get(&["AZURE_STORAGE_ACCOUNT", "AZURE_STORAGE_ACCOUNT_NAME"])?;
        let account = account.ok_or_else(|| variables.lack("AZURE_STORAGE_ACCOUNT"))?;
        check_name("url", &account)?;
        let builder =
            MicrosoftAzureBuilder::new().with_account(account).with_container_name(&self.name);
        let key = ["AZURE_STORAGE_KEY", "AZURE_STORAGE_ACCOUNT_KEY", "AZURE_STORAGE_ACCESS_KEY"];
        let mut builder = match (variables.get(&key)?, variables.get(&["AZURE_STORAGE_SAS_TOKEN"])?)
        {
            _ if self.keys.instance_credentials => builder.with_credential_type("managed_identity"),
            (Some(key), _) => builder.with_credential_type("access_key").with_access_key(key),
            (None, Some(signature)) => builder
                .with_credential_type("sas_token")
                .with_config(AzureConfigKey::SasKey, signature),
            (None, None) => {
                return Err(variables.lack("AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN"));
            }
        };
        if let Some(endpoint) = &self.keys.endpoint {
            builder = builder.with_endpoint(endpoint.trim_end_matches('/').into());
        }
        let connector = Connector::new(uses_tls(self.keys.endpoint.as_deref())?)?;
        Ok(Arc::new(
            builder.with_retry(retry).with_http_connector(connector).build().map_err(unfit)?,
        ))
    }
}

fn uses_tls(endpoint: Option<&str>) -> Setup<bool> {
    endpoint.map_or(Ok(()), check_endpoint)?;
    Ok(endpoint.is_none_or(|endpoint| !endpoint.to_ascii_lowercase().starts_with("http:")))
}

fn unfit(_: object_store::Error) -> SetupError {
    SetupError::new("its credentials or its endpoint are not well formed")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// No client comes to be, so nothing can ask a metadata service.
    #[test]
    fn without_whole_credentials_no_client_is_made() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let keys = serde_json::json!({ "url": "", "size": 0, "credentials_file": file.path() });
        for (provider, text, words) in [
            (Provider::S3, "", "no credentials"),
            (Provider::S3, "AWS_ACCESS_KEY_ID=SECRET\nAWS_SECRET_ACCESS_KEY=", "no credentials"),
            (Provider::S3, "AWS_ACCESS_KEY_ID=SECRET é", "strange character"),
            (Provider::S3, "\nSECRET", "line 2"),
            (Provider::Azure, "AZURE_STORAGE_KEY=SECRET", "no credentials"),
            (Provider::Azure, "AZURE_STORAGE_ACCOUNT=a", "no credentials"),
            (Provider::Azure, "AZURE_STORAGE_ACCOUNT=a\nAZURE_STORAGE_KEY=SECRET!", "well formed"),
        ] {
            std::fs::write(&file, text).unwrap();
            let keys = serde_json::from_value(keys.clone()).unwrap();
            let target = Target { provider, name: "disks".into(), prefix: Path::default(), keys };
            let message = target.connect().expect_err(text).to_string();
            assert!(
                message.contains(words) && !message.replace("_SECRET_", "").contains("SECRET"),
                "{message}"
            );
        }
    }
}
